// An operator, who now and then settles a stuck step whose outcome is unknown by what really happened.
import { cancelByOperator, resolveByHand } from '../../../packages/model/transaction/operator.js';
import type { LogServer } from '../log.js';
import { operate } from '../operator.js';
import type { World } from '../world.js';
import type { SagaRecord, StepRecord } from './record.js';

const WHO = { actor: 'on-call', reason: 'asked the other system' };

export function watchOver(world: World, log: LogServer, saga: SagaRecord): void {
  if (saga.isFinished || !saga.steps.some(({ plan }) => plan.external)) return;
  world.scheduler.after(world.chance.scale(200, 4_000), () => {
    const step = unsettledIn(saga, saga.logged);
    // A write that is lost is made again at the next look.
    if (step) settle(world, log, saga).catch(() => {});
    watchOver(world, log, saga);
  });
}

function settle(world: World, log: LogServer, saga: SagaRecord): Promise<void> {
  return operate(world, log, saga.logged.id, (before, at) => {
    const step = unsettledIn(saga, before);
    if (!step || (!step.acted && before.status !== 'trying')) return before;
    world.saw(step.acted ? 'unknown outcome resolved by an operator' : 'unknown outcome cancelled by an operator');
    if (step.acted) step.isResolvedByHand = true;
    // A run may still act after the operator has looked.
    else saga.cancelAsked = step.isDenied = true;
    const position = String(step.plan.index + 1);
    return step.acted ? resolveByHand(before, { ...WHO, position }, at) : cancelByOperator(before, WHO, at);
  });
}

function unsettledIn(saga: SagaRecord, { work }: Pick<SagaRecord['logged'], 'work'>): StepRecord | undefined {
  const item = work.find(({ stuck, outcomeUnknown }) => stuck && outcomeUnknown);
  return item && saga.steps[item.branch];
}
