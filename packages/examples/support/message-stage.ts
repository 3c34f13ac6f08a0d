import { randomBytes } from 'node:crypto';
import { Command } from 'commander';
import type { Knex } from 'knex';
import { Tercet } from 'tercet';
import { type MessageInfo, MessageService, type MessageState } from 'tercet/messaging';
import { transportAt } from './broker.js';
import { type Child, until } from './child.js';
import type { HostSettings, Starters } from './host.js';
import { Stage } from './stage.js';

type Remote<Api> = {
  [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

/** A service's process, and its database as the demo reads it. */
export interface Actor<Api> {
  db: Knex;
  ask: Remote<Api>;
  kill(): Promise<void>;
  /** Drains first, so that a broker does not go on waiting for it. */
  stop(): Promise<void>;
}

export type ActorOf<Roles extends Starters, Role extends keyof Roles> = Actor<Awaited<ReturnType<Roles[Role]>>>;

/** The stage of an example whose services are hosted, and may run on a broker. `Roles` is what its script gives to `host`. */
export class MessageStage<Roles extends Starters> extends Stage {
  readonly broker: string | undefined;
  readonly #hasMessages: boolean;
  readonly #runTag = randomBytes(6).toString('hex');

  /** Reads the command line. */
  constructor(
    example: string,
    description: string,
    private readonly script: URL,
    { hasMessages = true } = {},
  ) {
    const command = new Command(`npm run example -- ${example}`).description(description);
    if (hasMessages)
      command.option(
        '--broker <url>',
        "an amqp://, kafka:// or rocketmq:// broker, in place of the coordinator's queues",
      );
    const { broker, db } = command
      .option('--db <url>', 'a mysql:// or postgres:// server, on which it creates databases and drops them after')
      .parse()
      .opts<{ broker?: string; db?: string }>();
    super(db);
    this.broker = broker;
    this.#hasMessages = hasMessages;
  }

  async open(databases: string[], cast: string): Promise<void> {
    const carrier = this.broker === undefined ? 'the coordinator' : transportAt(this.broker).label;
    await this.createDatabases(databases);
    console.log(`${cast}, each a process with its own ${this.engine} database.`);
    console.log(this.#hasMessages ? `Messages go through ${carrier}.\n` : '');
  }

  /** An id that no other run has. Every message's body must hold one. */
  id(name: string): string {
    return `${name}-${this.#runTag}`;
  }

  /** It is given the coordinator if one has been started, and its database has the name of its role. */
  async startService<Role extends keyof Roles & string>(
    role: Role,
    name: string = role,
  ): Promise<ActorOf<Roles, Role>> {
    const settings: HostSettings = {
      service: `demo-${name}`,
      role,
      database: this.urlOf(role),
      coordinator: this.coordinator && this.coordinatorAddress,
      broker: this.broker,
      runTag: this.#runTag,
    };
    const child = this.start(settings.service, this.script, [], { DEMO_HOST: JSON.stringify(settings) });
    await child.waitForOutput(/is ready/);
    return {
      db: this.connect(settings.database),
      ask: remote(child),
      kill: () => child.kill(),
      stop: () => child.call('stop').then(() => child.kill()),
    };
  }

  /** Starts a coordinator that sends to the broker, and gives an operator's client for it. */
  async startMessageService(env: Record<string, string> = {}): Promise<MessageService> {
    const hurried = { TERCET_CHECK_AFTER: '4s', TERCET_RESEND_AFTER: '300ms', TERCET_RECOVERY_INTERVAL: '100ms' };
    await this.startCoordinator({ ...hurried, ...env, ...(this.broker && { TERCET_BROKER: this.broker }) });
    const tercet = new Tercet({ service: 'demo-operator', coordinator: this.coordinatorAddress });
    this.clients.push(tercet);
    await tercet.start();
    return new MessageService(tercet);
  }
}

export function reaches(messages: MessageService, businessKey: string, state: MessageState): Promise<MessageInfo> {
  return until(`the message of ${businessKey} to be ${state}`, async () => {
    return (await messages.list({ businessKey, state })).messages[0];
  });
}

function remote<Api>(child: Child): Remote<Api> {
  const method =
    (_: object, name: string) =>
    (...args: unknown[]) =>
      child.call(name, ...args);
  return new Proxy({}, { get: method }) as Remote<Api>;
}
