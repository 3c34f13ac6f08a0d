export { isKnex, knexDatabase } from './knex/index.js';
