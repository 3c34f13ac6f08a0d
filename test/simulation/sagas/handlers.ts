// Defines one instance's sagas and steps through Tercet's public API. Their handlers tell the oracle what they see.
import { PermanentError } from '../../../packages/service/index.js';
import type { Saga } from '../../../packages/service/sagas/types.js';
import type { Application, Stage } from '../application.js';
import type { Tx } from '../database.js';
import { JOINT_ACCOUNTS, serviceName } from '../plan.js';
import { SimulatedError } from '../world.js';
import type { LimitOracle } from '../limit-oracle.js';
import type { SagaPlan, StepPlan } from './plan.js';
import type { StepEffect } from './record.js';

type Results = StepEffect['results'];

const LIMITED_STEP = 'limited';

export function defineSagas(
  stage: Stage,
  application: Application,
  service: number,
  limits?: LimitOracle,
): Map<SagaPlan, Saga> {
  const { tercet } = application;
  if (limits && service === 0) defineLimitedStep(stage, application, limits);
  const defined = new Map<SagaPlan, Saga>();
  for (const plan of stage.sagas) {
    const stages: object[][] = [];
    for (const step of plan.steps) {
      const { name, kind, pointOfNoReturn, attempts } = step;
      const isLimited = limits && step.index === 0;
      const offeredAs = isLimited ? LIMITED_STEP : `${plan.name}-${name}`;
      const handlers = handlersOf(stage, application, step);
      if (kind === 'offered' && step.service === service && !isLimited) tercet.step(offeredAs, handlers);
      const retry = attempts > 1 ? { attempts, baseMs: 5 } : undefined;
      const fields = {
        own: { ...handlers, retry },
        offered: { service: serviceName(step.service), step: offeredAs, retry },
        signal: { signal: true, timeoutMs: step.signalTimeoutMs },
      };
      (stages[step.stage - 1] ??= []).push({ name, pointOfNoReturn, ...fields[kind] });
    }
    if (plan.service === service)
      defined.set(
        plan,
        tercet.saga(plan.name, stages as never, { timeoutMs: plan.timeoutMs, onSettled: plan.onSettled }),
      );
  }
  return defined;
}

/** It acts as the first step of whichever saga it is run for. */
function defineLimitedStep(stage: Stage, application: Application, oracle: LimitOracle): void {
  const { tercet, process, database } = application;
  const firstOf = (saga = stage.sagas[0]!): StepPlan => saga.steps[0]!;
  const limitBy = (input: { value: unknown }): string => (oracle.hasValues ? typeof input.value : '');
  const handler = (name: 'run' | 'compensate') => (tx: Tx, input: { value: unknown }, results: Results) => {
    const step = firstOf(stage.oracle.sagas.find(tercet.branch.transactionId)?.plan);
    const run = handlersOf(stage, application, step)[name]!;
    return oracle.watch(`${database} ${limitBy(input)}`, process, () => run(tx, input, results));
  };
  const handlers = { run: handler('run'), compensate: handler('compensate'), external: firstOf().external };
  tercet.step(LIMITED_STEP, { ...handlers, ...oracle.limits, limitBy });
}

function handlersOf(stage: Stage, application: Application, step: StepPlan) {
  const handler = (phase: StepEffect['phase']) => (tx: Tx, input: unknown, results: Results) => {
    const { transactionId, idempotencyKey } = application.tercet.branch;
    const result = step.returnsNothing ? undefined : `result ${stage.tryRuns++}`;
    const { database } = application;
    return handle(stage, application, tx, {
      phase,
      transactionId,
      step,
      database,
      idempotencyKey,
      input,
      results,
      result,
    });
  };
  const { external, compensates } = step;
  return { run: handler('step'), compensate: compensates ? handler('compensation') : undefined, external };
}

async function handle(stage: Stage, application: Application, tx: Tx, effect: StepEffect): Promise<unknown> {
  const { world, oracle } = stage;
  const { process } = application;
  const { phase, step, transactionId } = effect;
  oracle.poison.meet(process, { transactionId, position: String(step.index + 1), undoes: phase === 'compensation' });
  if (!process.alive) throw new SimulatedError('the process is dead');
  oracle.sagas.started(effect);
  const record = oracle.sagas.find(transactionId)?.step(step);
  const mishap = phase === 'step' && record && step.mishaps[record.mishaps];
  if (mishap) {
    record.mishaps++;
    if (mishap !== 'request lost') await application.actOutside(effect);
    if (mishap === 'result unstorable') return new WeakMap();
    throw Object.assign(new SimulatedError('the connection was lost'), { code: 'ECONNRESET' });
  }
  const count = phase === 'step' ? 'throws' : 'compensationThrows';
  const fails = (record?.[count] ?? 0) < step[count] || world.strikes('handler fails', process.name);
  const refuse = (hasActed: boolean): never => {
    const error = new SimulatedError(`${step.name} says no`);
    if (!record || !process.alive) throw error;
    record[count]++;
    if (phase === 'compensation') throw error;
    if (hasActed) record.unretracted--;
    if (!step.denies || record.acted) throw error;
    record.isDenied = true;
    throw new PermanentError(error.message);
  };
  if (fails && world.chance.happens(0.5)) refuse(false);
  if (world.strikes('handler slow', process.name)) await process.sleep(world.delayMs());
  await (step.external ? application.actOutside(effect) : write(tx, effect));
  if (step.thinkMs > 0) await process.sleep(step.thinkMs);
  return fails ? refuse(true) : effect.result;
}

async function write(tx: Tx, effect: StepEffect): Promise<void> {
  const { account, hidesErrors } = effect.step;
  try {
    if (JOINT_ACCOUNTS.includes(account)) await tx.write(account ^ 1);
    await tx.write(account, effect);
  } catch (error) {
    throw hidesErrors ? new SimulatedError('the step could not save') : error;
  }
}
