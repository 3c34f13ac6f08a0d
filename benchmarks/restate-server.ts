import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../test/support/cleanup.js';
import { freePort, LOOPBACK } from '../test/support/ports.js';
import { TestProcess } from '../test/support/process.js';
import type { Transfer } from './banks/bank.js';
import { type Address, type Answer, exchange, OK } from './http.js';

/** On a small machine one partition shares the most among its writes, and is faster than the default of 24. */
const PARTITIONS = 1;
const ACCEPTED = 202;

/** A throwaway Restate on loopback, which reports to nobody. By default it syncs its log before it goes on. */
export class RestateServer {
  private constructor(
    readonly process: TestProcess,
    readonly admin: Address,
    private readonly ingress: Address,
  ) {}

  static async start(program: string): Promise<RestateServer> {
    const directory = temporaryDirectory('restate');
    const [node, admin, ingress] = [await freePort(), await freePort(), await freePort()];
    const configuration = join(directory, 'restate.toml');
    writeFileSync(
      configuration,
      `base-dir = ${JSON.stringify(directory)}
      disable-telemetry = true
      disable-prometheus = true
      log-filter = "warn"
      default-num-partitions = ${PARTITIONS}
      listen-mode = "tcp"
      bind-ip = "${LOOPBACK}"
      advertised-host = "${LOOPBACK}"
      bind-port = ${node}
      [admin]
      disable-web-ui = true
      bind-address = "${LOOPBACK}:${admin}"
      [ingress]
      bind-address = "${LOOPBACK}:${ingress}"`,
    );
    const child = new TestProcess(program, ['--no-logo', '--config-file', configuration], {
      env: { DO_NOT_TRACK: '1' },
    });
    const isHealthy = (url: string): Promise<boolean> =>
      fetch(url).then(
        ({ ok }) => ok,
        () => false,
      );
    await child.waitFor(() => isHealthy(`http://${LOOPBACK}:${admin}/health`), 'its admin API');
    await child.waitFor(() => isHealthy(`http://${LOOPBACK}:${ingress}/restate/health`), 'its ingress');
    return new RestateServer(child, { host: LOOPBACK, port: admin }, { host: LOOPBACK, port: ingress });
  }

  /** Callers reach Restate itself, and it calls the bank. */
  async startSaga(transfer: Transfer): Promise<Answer> {
    const path = transfer.wait === 'settled' ? '/bank/move' : '/bank/move/send';
    const headers = { 'content-type': 'application/json', 'idempotency-key': transfer.key };
    const { status, text } = await exchange(this.ingress, path, transfer, headers);
    return { status: status === ACCEPTED ? OK : status, text };
  }
}
