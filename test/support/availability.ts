import { ALL_ENGINES, type Engine, missingPrograms, PROGRAMS_OF } from './servers/index.js';

/** Why a suite that needs these programs cannot run, or undefined if it can. */
export function whyProgramsUnavailable(programs: readonly string[]): string | undefined {
  const missing = missingPrograms(programs);
  return missing.length > 0 ? `not installed: ${missing.join(', ')}` : undefined;
}

/** Why this run has no shared server for the engine, or undefined if it has one. */
export function whyEngineUnavailable(engine: Engine): string | undefined {
  return selectedEngines().includes(engine)
    ? whyProgramsUnavailable(PROGRAMS_OF[engine])
    : 'left out by TERCET_TEST_ENGINES';
}

function selectedEngines(): readonly string[] {
  const names = process.env.TERCET_TEST_ENGINES?.match(/[^,\s]+/g) ?? ALL_ENGINES;
  const unknown = names.find((name) => !ALL_ENGINES.some((engine) => engine === name));
  if (unknown) throw new Error(`TERCET_TEST_ENGINES names "${unknown}". Choose from ${ALL_ENGINES.join(', ')}.`);
  return names;
}
