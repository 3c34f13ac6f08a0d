// The versions of the libraries that are installed beside Tercet.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';

/**
 * Of the copy that the file `from` would import: by default the program's main script, or else its working directory.
 * Undefined if it cannot be found, as in a bundle.
 */
export function installedVersion(packageName: string, from?: string): string | undefined {
  const files = from ? [from] : [resolve(process.argv[1] ?? 'index.js'), resolve('index.js')];
  // A package's exports may hide its manifest from require.
  const directories = files.flatMap((file) => createRequire(file).resolve.paths(packageName) ?? []);
  const manifest = directories.map((directory) => join(directory, packageName, 'package.json')).find(existsSync);
  return manifest && (JSON.parse(readFileSync(manifest, 'utf8')) as { version?: string }).version;
}

export function isAtLeast(version: string, oldest: string): boolean {
  return version.localeCompare(oldest, 'en', { numeric: true }) >= 0;
}
