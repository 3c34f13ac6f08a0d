import { describeScopes } from './scopes.js';

describeScopes({});
