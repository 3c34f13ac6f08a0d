// Settings under which a database can lose a commit that it has acknowledged.

export const MYSQL_DURABILITY = [
  'innodb_flush_log_at_trx_commit',
  'log_bin',
  'sync_binlog',
  'wsrep_on',
  'wsrep_cluster_size',
  'rpl_semi_sync_master_status',
  'rpl_semi_sync_source_status',
];

/** Without the PROCESS privilege, it finds none. */
export const MYSQL_REPLICAS =
  "SELECT COUNT(*) AS count FROM information_schema.PROCESSLIST WHERE COMMAND LIKE 'Binlog Dump%'";

export const POSTGRES_DURABILITY = `SELECT
  current_setting('fsync') AS fsync,
  current_setting('full_page_writes') AS full_page_writes,
  current_setting('synchronous_commit') AS synchronous_commit,
  current_setting('synchronous_standby_names') AS synchronous_standby_names,
  EXISTS (SELECT FROM pg_stat_replication) AS has_standbys`;

export interface PostgresDurability {
  fsync: string;
  full_page_writes: string;
  synchronous_commit: string;
  synchronous_standby_names: string;
  has_standbys: boolean;
}

const IN_A_CRASH = 'a crash can lose transactions that were acknowledged';
const IN_A_FAILOVER = 'a failover can lose transactions that were acknowledged';

export function mysqlWarnings(settings: ReadonlyMap<string, string>, replicas: number): string[] {
  const warnings: string[] = [];
  const isOn = (name: string): boolean => settings.get(name) === 'ON';
  const flush = settings.get('innodb_flush_log_at_trx_commit');
  // MariaDB's 3 flushes at the commit and at the prepare too.
  if (flush !== '1' && flush !== '3') {
    warnings.push(`innodb_flush_log_at_trx_commit is ${flush}, so ${IN_A_CRASH}. Set it to 1.`);
  }
  if (isOn('log_bin') && settings.get('sync_binlog') !== '1') {
    warnings.push(
      `sync_binlog is ${settings.get('sync_binlog')} with the binary log on, so ${IN_A_CRASH}. Set it to 1.`,
    );
  }
  if (replicas > 0 && !isOn('rpl_semi_sync_master_status') && !isOn('rpl_semi_sync_source_status')) {
    warnings.push(
      `The server has asynchronous replicas, so ${IN_A_FAILOVER}. Turn on semi-synchronous replication ` +
        '(rpl_semi_sync_source_enabled, or rpl_semi_sync_master_enabled on MariaDB), or never promote a replica.',
    );
  }
  if (isOn('wsrep_on') && settings.get('wsrep_cluster_size') === '1') {
    warnings.push(`wsrep_cluster_size is 1, so ${IN_A_FAILOVER}. Join the other Galera nodes: three or more in all.`);
  }
  return warnings;
}

export function postgresWarnings(settings: PostgresDurability): string[] {
  const warnings = (['fsync', 'full_page_writes', 'synchronous_commit'] as const)
    .filter((name) => settings[name] === 'off')
    .map((name) => `${name} is off, so ${IN_A_CRASH}. Set it to on.`);
  const hasSynchronousStandbys = settings.synchronous_standby_names !== '';
  if (hasSynchronousStandbys && ['local', 'remote_write'].includes(settings.synchronous_commit)) {
    warnings.push(`synchronous_commit is ${settings.synchronous_commit}, so ${IN_A_FAILOVER}. Set it to on.`);
  }
  if (settings.has_standbys && !hasSynchronousStandbys) {
    warnings.push(
      `The server has standbys but synchronous_standby_names is empty, so ${IN_A_FAILOVER}. ` +
        'Name there the standbys that may be promoted.',
    );
  }
  return warnings;
}
