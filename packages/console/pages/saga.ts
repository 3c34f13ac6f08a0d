import type { SagaStepView, SagaView } from '../../admin-api/contract.js';
import { number } from '../format.js';
import { type Child, h } from '../ui/dom.js';
import { badges, code, errorText, facts, moment, muted, payload, toneOf } from '../ui/widgets.js';

const ROLE_TITLES: Record<NonNullable<SagaStepView['role']>, (name: string) => Child> = {
  function: (name) => ['The function of ', code(name)],
  sleep: () => 'Sleep',
  record: (name) => ['The record ', code(name)],
  undo: (name) => [code(name), muted(', if the transaction must be undone')],
};

export function sagaSteps({ name, input, steps, omittedSteps }: SagaView, nowMs: number): Child {
  const stages = [...new Set(steps.map(({ stage }) => stage))].sort((a, b) => a - b);
  const items = stages.map((stage) => {
    const together = steps.filter((step) => step.stage === stage);
    const unfinished = together.find(({ state }) => state !== 'done');
    return h(
      'li',
      { class: together.some(({ stuck }) => stuck) ? 'bad' : toneOf(unfinished?.state ?? 'done') },
      h('small', {}, muted(`Stage ${stage + 1}`, together.length > 1 && ', in parallel')),
      together.map((step) => stepNode(step, nowMs)),
    );
  });
  return [
    facts([
      ['Name', code(name)],
      ['Input', payload(input)],
      ['Left out', omittedSteps !== undefined && `${number(omittedSteps)} finished calls, from the middle of the run`],
    ]),
    h('ol', { class: 'timeline stages' }, items),
  ];
}

function stepNode(step: SagaStepView, nowMs: number): Child {
  const { name, service, state, stuck, failures, dueMs, result, position, role } = step;
  return h(
    'div',
    { class: stuck ? 'node bad' : 'node' },
    h(
      'header',
      {},
      h('h3', {}, role ? ROLE_TITLES[role](name) : [code(name), muted(' in '), code(service)]),
      badges(step.pointOfNoReturn && 'pointOfNoReturn', state, stuck && 'stuck'),
    ),
    facts([
      ['Result', result && payload(result)],
      ['Failures', failures > 0 && number(failures)],
      ['Last error', errorText(step.lastError)],
      [
        state === 'awaitingSignal' || state === 'sleeping' ? 'Waits until' : 'Due',
        dueMs !== undefined && moment(dueMs, nowMs),
      ],
      ['Branch', position],
    ]),
  );
}
