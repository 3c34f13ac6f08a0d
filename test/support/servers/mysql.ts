import { join } from 'node:path';
import { LOOPBACK } from '../ports.js';
import {
  ADMIN_PASSWORD,
  ADMIN_USER,
  BUFFER_POOL_DEFAULT_MB,
  CONNECTIONS_MAX,
  IS_ROOT,
  ServerProcess,
} from './server-process.js';
import type { ServerOptions } from './types.js';

/** Far from UTC, and not by whole hours, so that code which assumes the zone fails. */
const TIME_ZONE = '+05:45';

const MYSQL_ARGS = [
  '--mysqlx=OFF',
  // MySQL's documented defaults, which some builds change.
  '--character-set-server=utf8mb4',
  '--collation-server=utf8mb4_0900_ai_ci',
];

/** MySQL or MariaDB, with their default durability. MariaDB keeps its default character set, latin1 before 11.6. */
export class MysqlServer extends ServerProcess {
  constructor(
    engine: 'mysql' | 'mariadb',
    port: number,
    private readonly options: ServerOptions = {},
  ) {
    super(engine, port, options.files);
  }

  /** Creates the data directory and the administrator, and starts the server. */
  async create(firstStartArgs: string[] = []): Promise<void> {
    if (this.engine === 'mysql') {
      await this.runTool('mysqld', [...this.#locationArgs(), '--initialize-insecure']);
    } else {
      await this.runTool('mariadb-install-db', [...this.#locationArgs(), '--skip-test-db', '--skip-name-resolve']);
    }
    const account = `'${ADMIN_USER}'@'${LOOPBACK}'`;
    const statements = [
      `CREATE USER ${account} IDENTIFIED BY '${ADMIN_PASSWORD}';`,
      `GRANT ALL ON *.* TO ${account} WITH GRANT OPTION;`,
    ];
    await this.start([`--init-file=${this.writeFile('init.sql', statements.join('\n'))}`, ...firstStartArgs]);
  }

  protected async start(extraArgs: string[] = []): Promise<void> {
    await this.launch(this.engine === 'mysql' ? 'mysqld' : 'mariadbd', [
      ...this.#locationArgs(),
      `--bind-address=${LOOPBACK}`,
      `--port=${this.port}`,
      `--socket=${join(this.directory, 'socket')}`,
      '--skip-name-resolve',
      `--max-connections=${CONNECTIONS_MAX}`,
      `--default-time-zone=${TIME_ZONE}`,
      `--innodb-buffer-pool-size=${this.options.bufferPoolMb ?? BUFFER_POOL_DEFAULT_MB}M`,
      ...(this.engine === 'mysql' ? MYSQL_ARGS : []),
      ...extraArgs,
      ...(this.options.args ?? []),
    ]);
  }

  #locationArgs(): string[] {
    const user = IS_ROOT && this.engine === 'mysql' ? ['--user=root'] : [];
    return ['--no-defaults', `--datadir=${this.dataDirectory}`, ...user];
  }
}
