// In a file of its own, because cls-hooked installs hooks for the whole process.
import { createNamespace } from 'cls-hooked';
import { clsHookedStore } from 'tercet/cls-hooked';
import { describeScopes } from './scopes.js';

describeScopes({ context: clsHookedStore(createNamespace('scopes')) });
