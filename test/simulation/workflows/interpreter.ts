// Runs a program as a workflow's function. It tells the oracle all that it hears, at every replay.
import type { Flow, StepHandle } from '../../../packages/service/index.js';
import { SimulatedError } from '../world.js';
import { bodiesIn, type Body, type Node, type Program, type TransactionNode } from './program.js';

/** What a step or an action is given. */
export interface Order {
  readonly runId: string;
  readonly label: string;
  /** All that the function had heard by then, so that a replay in another order asks with another input. */
  readonly after: string;
}

export type Heard = { readonly value: unknown } | { readonly error: string };

export interface Tools {
  readonly steps: Record<'own' | 'other' | 'external' | 'undo', StepHandle<Order>>;
  reserve(order: Order): Promise<unknown>;
  newToken(): string;
  asked(runId: string, label: string): void;
  heard(runId: string, label: string, heard: Heard): void;
}

export async function interpret(flow: Flow, program: Program, tools: Tools): Promise<string[]> {
  const story: string[] = [];
  const orderFor = (label: string): Order => ({ runId: flow.id, label, after: `${story.length} ${story.at(-1)}` });

  async function hear(label: string, call: Promise<unknown>, isCaught = false): Promise<unknown> {
    tools.asked(flow.id, label);
    try {
      const value = await call;
      tools.heard(flow.id, label, { value });
      story.push(`${label} ${String(value)}`);
      return value;
    } catch (error) {
      tools.heard(flow.id, label, { error: String(error) });
      story.push(`${label} failed`);
      if (!isCaught) throw error;
      return undefined;
    }
  }

  async function transact(label: string, { holdMs, ending }: TransactionNode): Promise<unknown> {
    const order = orderFor(label);
    const fn = (): Promise<unknown> => tools.reserve(order);
    const undoing =
      ending === 'pointOfNoReturn'
        ? ({ pointOfNoReturn: true } as const)
        : { compensate: { step: tools.steps.undo, input: order } };
    // The checks of a hold's own run fail now and then under faults, and a benign program must get past that.
    const retry = { attempts: 3, baseMs: 5 };
    if (!holdMs) return flow.transaction(fn, { ...undoing, retry });
    const hold = await flow.transaction(fn, { holdMs, retry });
    await flow.sleep(20);
    await (ending === 'release' ? hold.cancel() : hold.confirm(undoing));
    return hold.result;
  }

  async function runNode(node: Node, label: string): Promise<unknown> {
    const inner = (place: number): Promise<void> => run(bodiesIn(node)[place]!, `${label}-${place}`);
    switch (node.kind) {
      case 'step': {
        const options = { retry: { attempts: node.attempts, baseMs: 5 }, pointOfNoReturn: node.pointOfNoReturn };
        return hear(label, flow.step(tools.steps[node.handler], orderFor(label), options), node.isCaught);
      }
      case 'sleep':
        return hear(label, flow.sleep(node.ms));
      case 'record':
        return hear(
          label,
          flow.record(label, () => tools.newToken()),
        );
      case 'transaction':
        return hear(label, transact(label, node), node.ending !== 'pointOfNoReturn');
      case 'signal':
        return (await hear(label, flow.signal(label, { timeoutMs: node.timeoutMs, from: ['office'] }))) && inner(0);
      case 'loop':
        for (let round = 0; round < node.times; round++) await inner(round);
        return;
      case 'parallel':
        return Promise.all(node.branches.map((_, place) => inner(place)));
      case 'throw':
        throw new SimulatedError('the function says no');
    }
  }

  async function run(body: Body, path: string): Promise<void> {
    for (const [index, node] of body.entries()) await runNode(node, `${path}.${index}`);
  }

  await run(program.body, program.name);
  return story;
}
