import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';

/** Profiles this thread alone, where `--cpu-prof` would add the TypeScript loader's. Returns what writes the file. */
export async function startProfile(file: string | undefined): Promise<() => Promise<void>> {
  if (file === undefined) return () => Promise.resolve();
  const session = new Session();
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.start');
  return async () => writeFileSync(file, JSON.stringify((await session.post('Profiler.stop')).profile));
}
