import type { TestProject } from 'vitest/node';
import { whyEngineUnavailable } from './availability.js';
import { ALL_ENGINES, type Engine, startServer } from './servers/index.js';
import { stopAll } from './servers/server-process.js';

declare module 'vitest' {
  interface ProvidedContext {
    adminUrls: Partial<Record<Engine, string>>;
  }
}

/** Starts the servers that all test files share. A test that kills or pauses a server starts its own. */
export default async function startSharedServers(project: TestProject): Promise<() => Promise<void>> {
  const engines = ALL_ENGINES.filter((engine) => !whyEngineUnavailable(engine));
  const outcomes = await Promise.allSettled(engines.map((engine) => startServer(engine)));
  const servers = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
  const failure = outcomes.find((outcome) => outcome.status === 'rejected');
  if (failure) {
    await stopAll(servers);
    throw failure.reason;
  }
  project.provide('adminUrls', Object.fromEntries(servers.map(({ engine, url }) => [engine, url])));
  return () => stopAll(servers);
}
