// Tells a counterexample in words: each move, and under it what came of it.
import type { Transaction } from '../../packages/model/transaction/model.js';
import type { Fact } from './facts.js';
import { itemOf } from './guarantees.js';
import { type LogCall, SERVICES } from './messages.js';
import type { Move } from './moves.js';
import type { Step } from './search.js';
import type { State } from './state.js';
import { nameIn } from './still-clock.js';

export function storyOf(start: State, path: readonly Step<State, Move>[]): string {
  const lines = path.flatMap(({ move, to }, index) => [
    `${String(index + 1).padStart(3)}. ${describeMove(move)}${move.fault ? `  [FAULT: ${move.fault}]` : ''}`,
    ...changesBetween(path[index - 1]?.to ?? start, to).map((change) => `       ${change}`),
  ]);
  return lines.join('\n').replace(/\b[0-9a-f]{36}\b/g, nameIn);
}

function describeMove(move: Move): string {
  switch (move.kind) {
    case 'arrive': {
      const { message } = move;
      if (message.kind === 'request') return `${message.to} gets ${message.request.op} from ${message.task}`;
      if (message.kind === 'callReply')
        return `the reply of ${message.to.script} arrives: ${message.value?.join() ?? 'it failed'}`;
      if (message.kind !== 'outcome') return `the log gets a late ${describeCall(message)}`;
      const { from, work } = message.of;
      return `${from} hears that the ${work.phase} of ${work.position} is ${message.outcome.kind}`;
    }
    case 'logCall':
      return `the log gets ${move.coordinator}'s ${describeCall(move.call)}`;
    case 'look':
      return `${move.coordinator} finds that ${move.transactionId} is due`;
    case 'timer':
      return `${move.coordinator}'s timer of ${move.delayMs} ms fires`;
    case 'endWaits':
      return `${move.coordinator} ends the waits of its requests`;
    case 'transact':
      return `${move.task.view.name} runs a local transaction`;
    case 'giveUp':
      return `${move.task.view.name} gives up on its ${move.task.view.unanswered[0]?.request.op}`;
    case 'failCall':
      return `${move.task.view.name} hears that its call failed`;
    case 'repeatCall':
      return `the call from ${move.task.view.name} arrives again`;
    case 'crashService':
      return `${move.service} starts afresh`;
    case 'crashCoordinator':
      return `${move.coordinator} starts afresh, and its callers turn to ${move.next}`;
    case 'breakStream':
      return `${move.service} loses its stream to ${move.coordinator}, and turns to ${move.next}`;
    case 'tick':
      return 'time passes: as long as a timeout, a hold or a lease';
  }
}

function describeCall(call: LogCall): string {
  if (call.kind !== 'write') return call.kind === 'read' ? `read of ${call.ids.join(' and ')}` : 'search for the key';
  return `write of ${call.writes.map(({ id, version, status }) => `${id} as ${status} (version ${version})`).join(' and ')}`;
}

function changesBetween(before: State, after: State): string[] {
  const logged = before.log.view.transactions.map(describeTransaction);
  const logChanges = after.log.view.transactions.map(describeTransaction).filter((line) => !logged.includes(line));
  const effects = SERVICES.flatMap((service) =>
    after[service].effects
      .slice(before[service].effects.length)
      .map(({ phase, item }) => `${service} commits the ${phase} of ${item}`),
  );
  const facts = after.facts.list.filter((fact) => !before.facts.list.includes(fact)).map(describeFact);
  return [...logChanges, ...effects, ...facts];
}

function describeTransaction({ id, status, branches, attempts = {}, work }: Transaction): string {
  const parts = [
    ...branches.map((branch) => `${itemOf(branch)} at ${branch.position}`),
    ...Object.entries(attempts).map(([position, fate]) => `attempt ${position} ${fate}`),
    ...(work.length > 0 ? [`${work.filter(({ done }) => done).length} of ${work.length} done`] : []),
  ];
  return `log: ${[`${id} is ${status}`, ...parts].join(', ')}`;
}

function describeFact({ task, saw, ...details }: Fact): string {
  return `${task}: ${saw} ${JSON.stringify({ ...details, number: undefined, toJSON: undefined })}`;
}
