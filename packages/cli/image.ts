// The defaults in the container image, whose loopback nobody else can reach, and whose own disk is thrown away.
import { statSync } from 'node:fs';
import type { Variables } from '../coordinator/placeholders.js';
import { type CoordinatorOptions, DEFAULT_ADMIN, DEFAULT_LISTEN } from '../coordinator/settings.js';
import { TercetError } from '../kit/errors.js';

export function imageDefaults(
  { store, tokensFile, tlsClientCaFile, insecure }: CoordinatorOptions,
  variables: Variables,
): { listen?: string; admin?: string } {
  if (!variables.TERCET_IMAGE) return {};
  if (store === undefined && statSync('.').dev === statSync('..').dev) {
    const problem = `No volume is mounted at ${process.cwd()}, so the log would be lost with the container, and leave reservations frozen.`;
    throw new TercetError(
      'INVALID_ARGUMENT',
      `${problem} Mount one, or set TERCET_STORE to a mysql:// or postgres:// URL.`,
    );
  }
  if (!insecure && (tokensFile ?? tlsClientCaFile) === undefined) return {};
  const everywhere = (address: string): string => address.replace(/^.*:/, '0.0.0.0:');
  return { listen: everywhere(DEFAULT_LISTEN), admin: everywhere(DEFAULT_ADMIN) };
}
