import type { PlannedStep } from '../../model/transaction/plan.js';
import { WORKFLOW_PREFIX } from '../../model/transaction/workflow.js';
import { nameAt } from '../../model/versioned-names.js';
import { checkVersioning, namesUpTo, VERSION_OPTIONS } from '../actions/versions.js';
import { checkFunction } from '../options.js';
import { type Definition, sagaTerms } from '../sagas/definition.js';
import { type Implementation, NO_COMPENSATION } from '../sagas/steps.js';
import { decodeValue } from '../sagas/values.js';
import type { WorkflowFunction, WorkflowOptions } from './types.js';

/** A workflow is a saga of one step, its function. That holds no connection, so it is offered as an external step is. */
export function defineWorkflow<Tx>(
  service: string,
  name: string,
  fn: WorkflowFunction,
  options: WorkflowOptions,
): Definition<Tx> {
  const what = `workflow ${name}`;
  const terms = sagaTerms('workflow', name, options, VERSION_OPTIONS);
  checkFunction(`The function of ${what}`, fn);
  checkVersioning(what, terms.names, options);
  const { version, upgrade } = options;
  const step: PlannedStep = { name, service, handler: nameAt(WORKFLOW_PREFIX + name, version), role: 'function' };
  const implementation: Implementation<Tx> = {
    name,
    handlerNames: terms.names.flatMap((each) => namesUpTo(WORKFLOW_PREFIX + each, version)),
    renamed: new Map(),
    handlers: { try() {}, cancel: NO_COMPENSATION },
    options: { external: true, version, upgrade },
    workflow: fn,
  };
  return { ...terms, plan: [{ ...step, own: true }], implementations: [implementation], readResult: decodeValue };
}
