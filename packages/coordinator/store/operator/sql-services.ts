import { randomInt } from 'node:crypto';
import type { SqlDialect } from '../../../sql/dialect.js';
import type { ConnectedInstances, Pace, Pause, ServiceStore } from './port.js';
import { PROGRAM_VERSION } from '../migrations.js';
import type { Columns } from '../second-format.js';
import { binary, texts, type WithStatements } from '../statements.js';
import { isOptionalText, isText, storedObject } from '../stored-json.js';

/** Each pause has a random stamp, so their sum changes whenever they do. It stays exact for thousands of them. */
const PAUSE_STAMPS = 2 ** 40;

/** In place of an offer. To a reader of offers, its row is one that it cannot use. */
const PULSE = 'pulse';

/** The row's being there is what pauses the service. */
const DAMAGED_PAUSE: Pause = {
  actor: 'unknown',
  reason: 'The record of this pause is damaged. It stands until the service is resumed.',
  atMs: 0,
};

export class SqlServices implements ServiceStore {
  readonly #run: WithStatements;
  readonly #columns: () => Columns;

  constructor(withStatements: WithStatements, columns: () => Columns) {
    this.#run = withStatements;
    this.#columns = columns;
  }

  async pause(service: string, pause: Pause): Promise<boolean> {
    const added = await this.#execute(
      (dialect) =>
        `INSERT INTO tercet_pause (service, ${this.#columns().stamp}, details)
        VALUES (${dialect.text(service)}, ${randomInt(1, PAUSE_STAMPS)}, ${binary(dialect, JSON.stringify(pause))})
        ${dialect.skipExisting('service')}`,
    );
    return added > 0;
  }

  async resume(service: string): Promise<boolean> {
    return (await this.#execute((dialect) => `DELETE FROM tercet_pause WHERE service = ${dialect.text(service)}`)) > 0;
  }

  async pauses(): Promise<{ stamp: number; pauses: Map<string, Pause> }> {
    const rows = await this.#run('others', (sql) =>
      sql.query<{ service: string | Buffer; stamp: number | string; details: Buffer }>(
        `SELECT service, ${this.#columns().stamp} AS stamp, details FROM tercet_pause`,
      ),
    );
    return {
      stamp: rows.reduce((sum, { stamp }) => sum + Number(stamp), 0),
      pauses: new Map(
        rows.map(({ service, details }) => [String(service), storedObject(details, isPause) ?? DAMAGED_PAUSE]),
      ),
    };
  }

  announce(offer: string, announcement: ConnectedInstances, untilMs: number): Promise<void> {
    return this.#put(announcement.coordinatorId, offer, { ...announcement, program: PROGRAM_VERSION }, untilMs);
  }

  beat(pulseId: string, pace: Pace | undefined, untilMs: number): Promise<void> {
    return this.#put(pulseId, PULSE, { ...pace }, untilMs);
  }

  async paces(pulseId: string, nowMs: number): Promise<Pace[]> {
    const rows = await this.#run('operators', (sql) =>
      sql.query<{ details: Buffer }>(
        `SELECT details FROM tercet_presence
        WHERE offer = '${PULSE}' AND until_ms > ${nowMs} AND coordinator_id <> ${sql.dialect.text(pulseId)}`,
      ),
    );
    return rows.flatMap(({ details }) => storedObject(details, isPace) ?? []);
  }

  async #put(coordinatorId: string, offer: string, details: object, untilMs: number): Promise<void> {
    await this.#execute((dialect) => {
      const orUpdate = `${dialect.onExisting('coordinator_id, offer')} until_ms = ${dialect.inserted('until_ms')}, details = ${dialect.inserted('details')}`;
      return `INSERT INTO tercet_presence (coordinator_id, offer, until_ms, details)
        VALUES (${texts(dialect, [coordinatorId, offer])}, ${untilMs},
          ${binary(dialect, JSON.stringify(details))}) ${orUpdate}`;
    });
  }

  async withdraw(coordinatorId: string, offer?: string): Promise<void> {
    await this.#execute((dialect) => {
      const only = offer === undefined ? '' : `AND offer = ${dialect.text(offer)}`;
      return `DELETE FROM tercet_presence WHERE coordinator_id = ${dialect.text(coordinatorId)} ${only}`;
    });
  }

  prolong(coordinatorId: string, untilMs: number): Promise<number> {
    return this.#execute(
      (dialect) =>
        `UPDATE tercet_presence SET until_ms = ${untilMs} WHERE coordinator_id = ${dialect.text(coordinatorId)}`,
    );
  }

  async announcements(nowMs: number, limit: number): Promise<ConnectedInstances[]> {
    const rows = await this.#run('operators', (sql) =>
      sql.query<{ details: Buffer }>(`SELECT details FROM tercet_presence WHERE until_ms > ${nowMs} LIMIT ${limit}`),
    );
    // A damaged row goes when its coordinator's streams next change.
    return rows.flatMap(({ details }) => storedObject(details, isAnnouncement) ?? []);
  }

  purge(beforeMs: number, limit: number): Promise<number> {
    return this.#run('others', async (sql) => {
      const old = `until_ms < ${beforeMs}`;
      const rows = await sql.query<{ coordinator_id: string }>(
        `SELECT coordinator_id FROM tercet_presence WHERE ${old} LIMIT ${limit}`,
      );
      if (rows.length === 0) return 0;
      const gone = texts(sql.dialect, [...new Set(rows.map((row) => row.coordinator_id))]);
      return sql.attempt(`DELETE FROM tercet_presence WHERE coordinator_id IN (${gone}) AND ${old}`);
    });
  }

  #execute(statement: (dialect: SqlDialect) => string): Promise<number> {
    return this.#run('others', (sql) => sql.execute(statement(sql.dialect)));
  }
}

function isPause({ actor, reason, atMs }: Partial<Pause>): boolean {
  return isText(actor) && isOptionalText(reason) && Number.isFinite(atMs);
}

function isPace({ perSecond, settled }: Partial<Pace>): boolean {
  const numbers = [perSecond?.started, perSecond?.confirmed, perSecond?.cancelled, settled?.weight];
  return Array.isArray(settled?.pointsMs) && [...numbers, ...(settled.pointsMs as number[])].every(Number.isFinite);
}

function isAnnouncement({ coordinatorId, service, actions, steps, instances }: Partial<ConnectedInstances>): boolean {
  return [coordinatorId, service].every(isText) && [actions, steps, instances].every(Array.isArray);
}
