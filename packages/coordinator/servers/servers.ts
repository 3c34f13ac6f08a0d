// What stands around the engine: security, the two addresses, metrics and the webhook. Each is loaded only if asked for.
import { fileURLToPath } from 'node:url';
import { invalid } from '../../kit/checks.js';
import type { Environment } from '../../kit/environment.js';
import { TercetError } from '../../kit/errors.js';
import type { Address } from '../../protocol/address.js';
import type { Engine } from '../engine.js';
import { isLoopback, listenAddress } from './listener.js';
import type { WebhookOptions } from '../observability/webhook.js';
import type { CoordinatorOptions } from '../settings.js';
import type { Security, SecurityOptions } from './security/index.js';

export interface ServerConfig {
  readonly listen?: Address;
  readonly admin?: Address;
  readonly allowedHosts?: readonly string[];
  readonly security?: SecurityOptions;
  readonly webhook?: WebhookOptions;
}

/** Checks the options against each other, and opens nothing. */
export function serverConfigOf(options: CoordinatorOptions): ServerConfig {
  const { listen, admin, allowedHosts, tokensFile, webhookUrl: url, webhookSecret: secret } = options;
  const { tlsCertFile: certFile, tlsKeyFile: keyFile, tlsClientCaFile: clientCaFile } = options;
  const tls = certFile !== undefined && keyFile !== undefined ? { certFile, keyFile, clientCaFile } : undefined;
  if (!tls && (certFile ?? keyFile ?? clientCaFile) !== undefined) {
    throw new TercetError('INVALID_ARGUMENT', 'TLS needs both tlsCertFile and tlsKeyFile. Give the two together.');
  }
  const webhook =
    url !== undefined && secret !== undefined ? { url, secret, isStandard: options.standardWebhooks } : undefined;
  if (!webhook && (url ?? secret) !== undefined) {
    throw new TercetError(
      'INVALID_ARGUMENT',
      'The webhook needs both webhookUrl and webhookSecret. Give the other too.',
    );
  }
  if (allowedHosts !== undefined && !Array.isArray(allowedHosts)) {
    throw invalid('The allowedHosts option', allowedHosts, 'an array of names');
  }
  // Both addresses insist on a client's certificate. The coordinator's own says nothing of who calls.
  const beyondLoopback = options.insecure === true || tokensFile !== undefined || clientCaFile !== undefined;
  return {
    listen: listen === undefined ? undefined : listenAddress(listen, beyondLoopback),
    admin: admin === undefined || admin === 'off' ? undefined : listenAddress(admin, beyondLoopback),
    allowedHosts,
    security: tokensFile !== undefined || tls ? { tokensFile, tls } : undefined,
    webhook,
  };
}

export class Servers {
  address: string | undefined;
  adminAddress: string | undefined;
  readonly #closers: (() => Promise<void>)[] = [];

  /** After a failure, `close` undoes the part that was done. */
  async open(config: ServerConfig, engine: Engine, environment: Environment): Promise<void> {
    let security: Security | undefined;
    if (config.security) {
      const { openSecurity } = await import('./security/index.js');
      const opened = (security = await openSecurity(config.security, environment));
      this.#closers.push(() => opened.close());
      if (!opened.certificates && [config.listen, config.admin].some((each) => each && !isLoopback(each.host))) {
        environment.logger.warn({}, 'tokens will cross the network in the clear: give tlsCertFile and tlsKeyFile');
      }
    }
    if (config.webhook) {
      const { startWebhook } = await import('../observability/webhook.js');
      const webhook = startWebhook(engine, config.webhook, environment);
      this.#closers.push(() => webhook.stop());
    }
    if (config.admin) {
      const { serveAdmin } = await import('./http/server.js');
      const { startMetrics } = await import('../observability/metrics.js');
      const admin = await serveAdmin(config.admin, () => engine.ready, environment.logger, {
        security,
        backend: engine.admin,
        recordRefusal: engine.recordRefusal,
        // They end with the engine.
        metrics: startMetrics(engine).render,
        // A bundle in CommonJS has no import.meta.
        consoleDirectory: import.meta.url && fileURLToPath(new URL('../../../dist/console', import.meta.url)),
        allowedHosts: config.allowedHosts,
      });
      this.adminAddress = admin.address;
      this.#closers.push(() => admin.close());
    }
    if (config.listen) {
      const { serveGrpc } = await import('./grpc/server.js');
      const listener = await serveGrpc(engine, config.listen, environment, security);
      this.address = listener.address;
      this.#closers.push(() => listener.close());
    }
  }

  /** In reverse, so that the probes answer until services have gone. */
  async close(): Promise<void> {
    const last = this.#closers.pop();
    if (last) return last().finally(() => this.close());
    this.address = this.adminAddress = undefined;
  }
}
