export { openKnex } from './connect.js';
export { installedEngines, missingPrograms, PROGRAMS_OF } from './programs.js';
export { startServer } from './start.js';
export { ALL_ENGINES, type DatabaseServer, type Engine, type ServerOptions, type TestDatabase } from './types.js';
