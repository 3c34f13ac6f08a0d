import { Coordinator, type CoordinatorOptions } from 'tercet/coordinator';
import { expect, test } from 'vitest';
import { ANY_PORT, beginWithBranch, newStore, startCoordinator } from '../grpc-support/clients.js';
import { makeCertificate } from '../support/brokers/certificate.js';
import { freePort, LOOPBACK } from '../support/ports.js';
import { run } from './commands.js';

const TLS = { tlsCertFile: 'cert.pem', tlsKeyFile: 'key.pem' };

// The constructor opens nothing.
test.each(['listen', 'admin'])('%s goes beyond loopback only if callers are checked', (option) => {
  const make = (options: CoordinatorOptions) => () =>
    new Coordinator({ store: newStore(), [option]: '0.0.0.0:0', ...options });
  expect(make({})).toThrow('beyond loopback');
  expect(make(TLS)).toThrow('beyond loopback');
  expect(make({ tlsClientCaFile: 'ca.pem' })).toThrow('both tlsCertFile and tlsKeyFile');
  expect(make({ ...TLS, tlsClientCaFile: 'ca.pem' })).not.toThrow();
  expect(make({ tokensFile: 'tokens.yaml' })).not.toThrow();
});

test('mutual TLS alone guards both addresses, and the commands can pass it', async () => {
  const [server, client] = [makeCertificate(), makeCertificate()];
  const files = { tlsCertFile: server.certFile, tlsKeyFile: server.keyFile, tlsClientCaFile: client.certFile };
  const { coordinator, address } = await startCoordinator({ admin: ANY_PORT, ...files });
  const trust = ['--ca', server.certFile];
  const proof = ['--cert', client.certFile, '--cert-key', client.keyFile];
  const list = ['tx', 'list', '--coordinator', address, ...trust];
  const search = ['tx', 'search', '--admin', `https://${coordinator.adminAddress}`, ...trust];
  const results = await Promise.all(
    [list, [...list, ...proof], search, [...search, ...proof]].map((args) => run(args)),
  );
  expect(results.map(({ code }) => code)).toEqual([5, 0, 4, 0]);
});

test.each([true, false])('redactArguments: %s reaches the admin API', async (redactArguments) => {
  const { coordinator, address } = await startCoordinator({ admin: ANY_PORT, redactArguments });
  const id = await beginWithBranch(address);
  const response = await fetch(`http://${coordinator.adminAddress}/api/v1/transactions/${id}`);
  expect(response.status).toBe(200);
  expect((await response.text()).includes('redacted')).toBe(redactArguments);
});

test('a start that fails frees the admin address, and a restart serves the new engine', async () => {
  const admin = `${LOOPBACK}:${await freePort()}`;
  const { address: listen } = await startCoordinator();
  await expect(new Coordinator({ store: newStore(), admin, listen }).start()).rejects.toThrow('in use');
  const { coordinator } = await startCoordinator({ admin });
  await coordinator.stop();
  await coordinator.start();
  expect((await fetch(`http://${admin}/api/v1/overview`)).status).toBe(200);
});
