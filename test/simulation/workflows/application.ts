// Defines one instance's workflows, steps and actions through Tercet's public API.
import { PermanentError, type Saga, type StepHandle, type Tercet } from '../../../packages/service/index.js';
import type { Tx } from '../database.js';
import type { Process } from '../scheduler.js';
import { SimulatedError, type World } from '../world.js';
import type { FlowPhase } from './coverage.js';
import { interpret, type Order, type Tools } from './interpreter.js';
import type { FlowOracle } from './oracle.js';
import type { Program, StepNode, TransactionNode } from './program.js';
import { TICK } from './ticks.js';

export interface Stage {
  readonly world: World;
  readonly oracle: FlowOracle;
  readonly programs: readonly Program[];
  newToken(): string;
}

/** `office` offers a step, and `stranger` has nothing. Both send signals. */
export type ServiceName = 'shop' | 'office' | 'stranger';

export function defineWorkflows(
  stage: Stage,
  tercet: Tercet<Tx>,
  process: Process,
  service: ServiceName,
): Map<Program, Saga> {
  const { world, oracle, programs } = stage;

  /** An external handler has no `tx`. */
  function act(tx: Tx | undefined, phase: FlowPhase, { runId, label }: Order, token: string): Promise<unknown> {
    const effect = { phase, runId, label, token };
    if (tx) return tx.write(world.chance.integer(0, 20), effect);
    const point = `external ${phase as 'flow step' | 'flow compensation'}` as const;
    world.reach(`before ${point}`, process);
    return new Promise((resolve) =>
      process.send(world.latencyMs(), () => {
        oracle.committed(process.name, [effect]);
        world.reach(`after ${point}`, process);
        process.receive(() => resolve(undefined));
      }),
    );
  }

  const step = (name: string, external = false): StepHandle<Order> =>
    tercet.step(name, {
      external,
      async run(tx, order: Order) {
        const call = oracle.call(order.runId, order.label);
        const { throws, thinkMs } = call.node as StepNode;
        const token = stage.newToken();
        if (world.strikes('handler slow', process.name)) await process.sleep(world.delayMs());
        await act(tx, 'flow step', order, token);
        if (thinkMs > 0) await process.sleep(thinkMs);
        if (!process.alive || call.throws++ >= throws) return token;
        const refusal = new SimulatedError(`${order.label} says no`);
        // Nothing else settles an outcome that is unknown.
        throw external && call.throws > 2 ? new PermanentError(refusal.message) : refusal;
      },
      compensate(tx, order) {
        const token = String(tercet.branch.result);
        if (world.strikes('handler fails', process.name)) throw new SimulatedError('the compensation says no');
        return act(tx, 'flow compensation', order, token);
      },
    });

  if (service === 'office') step('other');
  if (service !== 'shop') return new Map();

  const reserve = tercet.action('reserve', {
    async try(tx, order: Order) {
      const token = stage.newToken();
      await act(tx, 'flow try', order, token);
      if ((oracle.call(order.runId, order.label).node as TransactionNode).fails)
        throw new SimulatedError('the try says no');
      return token;
    },
    confirm: (tx, order) => act(tx, 'flow confirm', order, String(tercet.branch.result)),
    cancel: (tx, order) => act(tx, 'flow cancel', order, String(tercet.branch.result)),
  });
  const undo = tercet.step('undo', { run: (tx, order: Order) => act(tx, 'flow undo', order, '').then(() => {}) });
  const tools: Tools = {
    steps: { own: step('own'), external: step('external', true), other: { service: 'office', step: 'other' }, undo },
    reserve,
    newToken: () => stage.newToken(),
    asked: (...args) => process.alive && oracle.asked(...args),
    heard: (...args) => process.alive && oracle.heard(...args),
  };
  const { overlap } = oracle.ticks;
  if (overlap !== undefined) {
    const tick = tercet.workflow('tick', (flow) => flow.sleep(100));
    tercet.schedule('tick', { cron: TICK.cron, overlap }, tick);
  }
  const define = (program: Program): Saga =>
    tercet.workflow<unknown, never>(
      program.name,
      async (flow) => {
        const story = await interpret(flow, program, tools);
        if (process.alive) oracle.returned(flow.id, story);
        return story as never;
      },
      { timeoutMs: program.timeoutMs },
    );
  return new Map(programs.map((program) => [program, define(program)]));
}
