// The defaults in the container image, whose loopback nobody else can reach, and whose own disk is thrown away.
import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Variables } from '../coordinator/placeholders.js';
import { type CoordinatorOptions, DEFAULT_ADMIN, DEFAULT_LISTEN } from '../coordinator/settings.js';
import { parseStoreUrl } from '../coordinator/store/store-url.js';
import { TercetError } from '../kit/errors.js';

export function imageDefaults(
  { store, listen, tokensFile, tlsClientCaFile }: CoordinatorOptions & { store: string },
  variables: Variables,
): { listen?: string; admin?: string } {
  if (variables.TERCET_IMAGE !== '1') return {};
  refuseLogOnOwnDisk(store);
  // Whoever chose one address has not asked for the other to be opened.
  if (listen !== undefined || (tokensFile ?? tlsClientCaFile) === undefined) return {};
  const everywhere = (address: string): string => address.replace(/^.*:/, '0.0.0.0:');
  return { listen: everywhere(DEFAULT_LISTEN), admin: everywhere(DEFAULT_ADMIN) };
}

function refuseLogOnOwnDisk(url: string): void {
  const store = parseStoreUrl(url);
  if (store.engine !== 'sqlite' || store.path === ':memory:') return;
  const deviceOf = (file: string): number | undefined => statSync(dirname(file), { throwIfNoEntry: false })?.dev;
  const file = resolve(store.path);
  if (deviceOf(file) !== deviceOf(fileURLToPath(import.meta.url))) return;
  const problem = `No volume is mounted at ${dirname(file)}, so the log would be lost with the container, and leave reservations frozen.`;
  throw new TercetError(
    'INVALID_ARGUMENT',
    `${problem} Mount one, or set TERCET_STORE to a mysql:// or postgres:// URL.`,
  );
}
