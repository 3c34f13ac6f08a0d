import type { TcpProxy } from '../proxy.js';

export const ALL_BROKERS = ['rabbitmq', 'kafka', 'rocketmq'] as const;

export type Broker = (typeof ALL_BROKERS)[number];

export interface BrokerOptions {
  /** Lines added to the broker's configuration file, after the defaults, so they win. */
  settings?: string[];
  /** Kafka only: one more listener, such as `SASL_SSL://127.0.0.1:9093`. */
  listener?: string;
  /** For a long run: the JVM compiles fully and has a larger heap, at the price of a slower start. */
  sustained?: boolean;
  /** Makes it one node of several. */
  cluster?: {
    readonly members: readonly { readonly listening: number; readonly peer: number }[];
    readonly index: number;
    /** Erlang's cookie, or Kafka's id for the cluster. */
    readonly secret: string;
    /** RabbitMQ's nodes find each other through one port mapper, which outlives each. */
    readonly epmdPort: number;
  };
}

export interface BrokerPorts {
  /** Where the broker listens for clients. */
  readonly listening: number;
  /** Where clients connect: the same, or a proxy in front of it. A broker that tells clients its address gives this. */
  readonly advertised: number;
}

/** A throwaway broker on loopback. */
export interface BrokerServer {
  readonly name: Broker;
  /** As `transportAt` takes it. */
  readonly url: string;
  /** A crash: SIGKILL to all its processes. */
  kill(): Promise<void>;
  /** Starts it on the same ports and data, after killing it if it still runs. Resolves once it answers. */
  restart(): Promise<void>;
  /** Freezes all its processes, leaving connections open. */
  pause(): void;
  resume(): void;
  /** Ends it and removes its data. */
  stop(): Promise<void>;
}

export interface ProxiedBroker extends BrokerServer {
  /** Carries all that passes between clients and the broker. */
  readonly network: TcpProxy;
}
