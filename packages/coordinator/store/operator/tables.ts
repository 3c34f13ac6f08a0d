// Migration 3. It adds nothing to tercet_transaction, so it locks no live table and slows no write.
import type { Columns } from '../second-format.js';

const ASCII = 'CHARACTER SET ascii COLLATE ascii_bin';
const INNODB = 'ENGINE = InnoDB ROW_FORMAT = DYNAMIC';

const AUDIT_INDEXES = ['target', 'actor', 'action'].map((column) => `tercet_audit_by_${column} (${column}, id)`);

const CREATE_INDEXES = AUDIT_INDEXES.map(
  (index) => `CREATE INDEX IF NOT EXISTS ${index.replace(' ', ' ON tercet_audit ')}`,
);

export const operatorTables = ({ stamp }: Columns) => ({
  sqlite: [
    `CREATE TABLE IF NOT EXISTS tercet_audit (
      id TEXT NOT NULL PRIMARY KEY, action TEXT NOT NULL, actor BLOB NOT NULL, target BLOB NOT NULL,
      details BLOB NOT NULL
    ) STRICT`,
    ...CREATE_INDEXES,
    `CREATE TABLE IF NOT EXISTS tercet_pause (
      service TEXT NOT NULL PRIMARY KEY, ${stamp} INTEGER NOT NULL, details BLOB NOT NULL
    ) STRICT`,
    `CREATE TABLE IF NOT EXISTS tercet_presence (
      coordinator_id TEXT NOT NULL, offer TEXT NOT NULL, until_ms INTEGER NOT NULL, details BLOB NOT NULL,
      PRIMARY KEY (coordinator_id, offer)
    ) STRICT`,
  ],
  mysql: [
    `CREATE TABLE IF NOT EXISTS tercet_audit (
      id CHAR(36) ${ASCII} NOT NULL PRIMARY KEY, action VARCHAR(100) ${ASCII} NOT NULL, actor VARBINARY(400) NOT NULL,
      target VARBINARY(255) NOT NULL, details BLOB NOT NULL,
      ${AUDIT_INDEXES.map((index) => `KEY ${index}`).join(', ')}
    ) ${INNODB}`,
    `CREATE TABLE IF NOT EXISTS tercet_pause (
      service VARBINARY(100) NOT NULL PRIMARY KEY, ${stamp} BIGINT NOT NULL, details BLOB NOT NULL
    ) ${INNODB}`,
    `CREATE TABLE IF NOT EXISTS tercet_presence (
      coordinator_id CHAR(16) ${ASCII} NOT NULL, offer CHAR(22) ${ASCII} NOT NULL, until_ms BIGINT NOT NULL,
      details MEDIUMBLOB NOT NULL, PRIMARY KEY (coordinator_id, offer)
    ) ${INNODB}`,
  ],
  postgres: [
    `CREATE TABLE IF NOT EXISTS tercet_audit (
      id text COLLATE "C" PRIMARY KEY, action text COLLATE "C" NOT NULL, actor bytea NOT NULL, target bytea NOT NULL,
      details bytea NOT NULL
    )`,
    ...CREATE_INDEXES,
    `CREATE TABLE IF NOT EXISTS tercet_pause (
      service text COLLATE "C" PRIMARY KEY, ${stamp} bigint NOT NULL, details bytea NOT NULL
    )`,
    `CREATE TABLE IF NOT EXISTS tercet_presence (
      coordinator_id text COLLATE "C", offer text COLLATE "C", until_ms bigint NOT NULL, details bytea NOT NULL,
      PRIMARY KEY (coordinator_id, offer)
    )`,
  ],
});
