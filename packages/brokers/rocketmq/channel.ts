import { createHmac } from 'node:crypto';
import { checkServerIdentity, type ConnectionOptions, createSecureContext } from 'node:tls';
import {
  type ChannelCredentials,
  Client,
  type ClientDuplexStream,
  credentials,
  Metadata,
  type MethodDefinition,
} from '@grpc/grpc-js';
import { shorten } from '../../kit/checks.js';
import type { Environment } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import { serverNameOptions } from '../../kit/server-name.js';
import { unavailable, within } from '../client.js';
import { untilAborted } from '../reconnector.js';
import type { RocketMqConfig } from './config.js';
import type { Definitions, Library, Requests } from './library.js';

/** Above the broker's default limit of 4 MiB, so that another producer's large message cannot block a queue. */
const RESPONSE_MAX_BYTES = 16 * 1024 * 1024;

export interface RocketMqProxy extends RocketMqConfig {
  readonly library: Library;
  readonly environment: Environment;
}

export interface ProxyReply {
  getStatus(): Definitions.Status | undefined;
}

type Command = Requests.TelemetryCommand;

/** One connection to the proxy, with the stream on which it takes settings and sends check-backs. */
export class ProxyChannel {
  readonly #proxy: RocketMqProxy;
  readonly #clientId: string;
  readonly #client: Client;
  readonly #stream: ClientDuplexStream<Command, Command>;
  readonly #calls = new Set<{ cancel(): void }>();
  readonly #life: AbortController;
  #onSettings: ((settings: Definitions.Settings) => void) | undefined;

  /** It ends when `life` is aborted, and aborts it when it breaks. */
  constructor(proxy: RocketMqProxy, clientId: string, life: AbortController, onCommand?: (command: Command) => void) {
    this.#proxy = proxy;
    this.#clientId = clientId;
    this.#life = life;
    const { host, port, tls } = proxy;
    const name = tls?.servername ?? host.replace(/^\[|\]$/g, '');
    const security = tls ? secureCredentials(name, tls as ConnectionOptions) : credentials.createInsecure();
    // No keepalive: the proxy drops a client that pings often. `greet` finds a silent connection instead.
    this.#client = new Client(`dns:${host}:${port}`, security, {
      ...serverNameOptions(name),
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_retries': 0,
      'grpc.enable_http_proxy': 0,
      'grpc.enable_channelz': 0,
      'grpc.service_config_disable_resolution': 1,
      'grpc.max_receive_message_length': RESPONSE_MAX_BYTES,
    });
    const { path, requestSerialize, responseDeserialize } = proxy.library.methods.telemetry;
    this.#stream = this.#client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize, this.#metadata());
    this.#stream.on('error', (error) => this.end(error)).on('end', () => this.end('it ended the connection'));
    this.#stream.on('data', (command: Command) => {
      const settings = command.getSettings();
      const status = command.getStatus();
      if (status && status.getCode() !== proxy.library.pb.Code.OK) this.end(refusal(proxy, status));
      else if (settings) this.#onSettings?.(settings);
      else onCommand?.(command);
    });
    life.signal.addEventListener('abort', () => {
      for (const call of [this.#stream, ...this.#calls]) call.cancel();
      this.#client.close();
    });
  }

  /** Registers the client, or renews that, and gives the settings that the proxy will apply. One at a time. */
  async greet(settings: Definitions.Settings): Promise<Definitions.Settings> {
    const { label, environment, library, timeoutMs } = this.#proxy;
    this.#life.signal.throwIfAborted();
    const answer = new Promise<Definitions.Settings>((resolve) => (this.#onSettings = resolve));
    this.#stream.write(new library.pb.TelemetryCommand().setSettings(settings));
    return within(environment.clock, timeoutMs, label, untilAborted(this.#life.signal, answer));
  }

  /** Gives every response: one for a unary method, which on the wire is a stream of one. */
  async request<Request, Response>(
    method: MethodDefinition<Request, Response>,
    request: Request,
    extraMs = 0,
  ): Promise<Response[]> {
    this.#life.signal.throwIfAborted();
    const { path, requestSerialize: write, responseDeserialize: read } = method;
    const options = { deadline: Date.now() + this.#proxy.timeoutMs + extraMs };
    const call = this.#client.makeServerStreamRequest(path, write, read, request, this.#metadata(), options);
    this.#calls.add(call);
    try {
      return (await call.toArray()) as Response[];
    } catch (error) {
      throw unavailable(this.#proxy.label, this.#life.signal.reason ?? error);
    } finally {
      this.#calls.delete(call);
    }
  }

  /** Rejects unless the proxy answers OK. */
  async call<Request, Response extends ProxyReply>(
    method: MethodDefinition<Request, Response>,
    request: Request,
  ): Promise<Response> {
    const [response] = await this.request(method, request);
    checkStatus(this.#proxy, response?.getStatus());
    return response!;
  }

  end(cause: unknown): void {
    this.#life.abort(unavailable(this.#proxy.label, cause));
  }

  #metadata(): Metadata {
    const time = new Date(this.#proxy.environment.clock.wallMs()).toISOString().replace(/[-:]|\.\d+/g, '');
    const metadata = new Metadata();
    metadata.set('x-mq-protocol', 'v2');
    // The proxy refuses a language that the broker has no name for, such as Node.js.
    metadata.set('x-mq-language', 'OTHER');
    metadata.set('x-mq-client-id', this.#clientId);
    metadata.set('x-mq-date-time', time);
    const { user } = this.#proxy;
    if (user) {
      const signature = createHmac('sha1', user.secret).update(time).digest('hex').toUpperCase();
      const fields = `Credential=${user.accessKey}, SignedHeaders=x-mq-date-time, Signature=${signature}`;
      metadata.set('authorization', `MQv2-HMAC-SHA1 ${fields}`);
    }
    return metadata;
  }
}

/** The user's own check of the server comes on top of Node's. */
function secureCredentials(name: string, tls: ConnectionOptions): ChannelCredentials {
  return credentials.createFromSecureContext(tls.secureContext ?? createSecureContext(tls), {
    checkServerIdentity: (_, certificate) =>
      checkServerIdentity(name, certificate) ?? tls.checkServerIdentity?.(name, certificate),
  });
}

export function checkStatus(proxy: RocketMqProxy, status: Definitions.Status | undefined): void {
  if (status?.getCode() !== proxy.library.pb.Code.OK) throw refusal(proxy, status);
}

function refusal({ label }: RocketMqProxy, status: Definitions.Status | undefined): TercetError {
  const answer = status ? `${status.getCode()} ${shorten(status.getMessage())}` : 'with no status';
  return new TercetError('UNAVAILABLE', `${label} answered ${answer}`);
}
