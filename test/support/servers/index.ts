export { openKnex } from './connect.js';
export { GALERA_PROGRAMS, type GaleraCluster, type GaleraDatabase, startGalera } from './galera.js';
export { POSTGRES_PAIR_PROGRAMS, type PostgresPair, startPostgresPair } from './postgres-pair.js';
export { installedEngines, missingPrograms, PROGRAMS_OF } from './programs.js';
export { startServer } from './start.js';
export { ALL_ENGINES, type DatabaseServer, type Engine, type ServerOptions, type TestDatabase } from './types.js';
