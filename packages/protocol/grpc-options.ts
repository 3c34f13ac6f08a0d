import type { ChannelOptions } from '@grpc/grpc-js';

/** Leaves room above a full frame's payloads for all its other fields. */
export const MESSAGE_MAX_BYTES = 8 * 1024 * 1024;

export const PING_INTERVAL_MS = 2_000;
const PING_TIMEOUT_MS = 3_000;

/** The longest that a peer can be silent before it is dropped. */
export const SILENCE_MAX_MS = PING_INTERVAL_MS + PING_TIMEOUT_MS;

/** What both ends of a connection set. */
export const CONNECTION_OPTIONS: ChannelOptions = {
  'grpc.keepalive_time_ms': PING_INTERVAL_MS,
  'grpc.keepalive_timeout_ms': PING_TIMEOUT_MS,
  'grpc.max_receive_message_length': MESSAGE_MAX_BYTES,
  'grpc.max_send_message_length': MESSAGE_MAX_BYTES,
  'grpc.enable_channelz': 0,
};

/** In place of gRPC's own codecs, whose failures hide their cause. */
export const unchanged = (bytes: Buffer): Buffer => bytes;
