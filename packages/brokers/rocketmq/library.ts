// Only the client library's generated protocol code is used. Its Producer and SimpleConsumer reconnect for ever after
// a shutdown during an outage, open a channel for each refreshed route, and hide the group's settings.
import { createRequire } from 'node:module';
import type * as Definitions from 'rocketmq-client-nodejs/proto/apache/rocketmq/v2/definition_pb.js';
import type * as Grpc from 'rocketmq-client-nodejs/proto/apache/rocketmq/v2/service_grpc_pb.js';
import type * as Requests from 'rocketmq-client-nodejs/proto/apache/rocketmq/v2/service_pb.js';
import { loadClient } from '../client.js';

export type { Definitions, Requests };

const PACKAGE = 'rocketmq-client-nodejs';

interface WellKnownTime {
  setSeconds(seconds: number): this;
  setNanos(nanos: number): this;
}

export interface Library {
  readonly pb: Omit<typeof Definitions, 'default'> & Omit<typeof Requests, 'default'>;
  readonly methods: typeof Grpc.MessagingServiceService;
  duration(ms: number): WellKnownTime;
  timestamp(ms: number): WellKnownTime;
  resource(name: string): Definitions.Resource;
}

export function loadLibrary(): Promise<Library> {
  return loadClient(PACKAGE, (failed) => Promise.resolve().then(requireLibrary).catch(failed));
}

function requireLibrary(): Library {
  const load = createRequire(createRequire(import.meta.url).resolve(PACKAGE));
  const generated = (file: string): unknown => load(`../proto/apache/rocketmq/v2/${file}.js`);
  const time = (type: 'Duration' | 'Timestamp'): ((ms: number) => WellKnownTime) => {
    const path = `google-protobuf/google/protobuf/${type.toLowerCase()}_pb.js`;
    const Type = (load(path) as Record<typeof type, new () => WellKnownTime>)[type];
    return (ms) => new Type().setSeconds(Math.floor(ms / 1_000)).setNanos(Math.floor(ms % 1_000) * 1e6);
  };
  const pb = { ...(generated('definition_pb') as typeof Definitions), ...(generated('service_pb') as typeof Requests) };
  return {
    pb,
    methods: (generated('service_grpc_pb') as typeof Grpc).MessagingServiceService,
    duration: time('Duration'),
    timestamp: time('Timestamp'),
    resource: (name) => new pb.Resource().setName(name),
  };
}
