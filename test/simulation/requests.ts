// The application's callers: they start transactions, decide prepared ones, and tell the oracle what they were told.
import { TercetError } from '../../packages/service/index.js';
import { type Application, ScopeModel, type Stage } from './application.js';
import type { Request } from './plan.js';

const COUNTED_CODES = ['TRANSACTION_CANCELLED', 'OUTCOME_UNKNOWN', 'CONFLICT', 'UNAVAILABLE'] as const;

export async function serveRequest(stage: Stage, application: Application, request: Request): Promise<void> {
  const { world, oracle, plan } = stage;
  const { tercet, process } = application;
  const { kind, key, fingerprint, retryCancelled, timeoutMs, wait, holdMs } = request;
  const scope = new ScopeModel('');
  const options = { key, fingerprint, retryCancelled, timeoutMs };

  function started(transactionId: string): void {
    scope.transactionId = transactionId;
    if (process.alive) oracle.bodyStarted(transactionId, request);
  }

  async function body(): Promise<string> {
    started(tercet.transactionId ?? '');
    await application.runReportedBody(scope, request.body);
    return scope.transactionId;
  }

  async function run(): Promise<string> {
    if (kind === 'transaction') return tercet.transaction(body, { ...options, wait });
    if (kind === 'prepare') return (await tercet.prepare(body, { ...options, holdMs })).result;
    stage.rootStarts.set(request.body.id, (transactionId) => {
      started(transactionId);
      oracle.scopeEndedWell(transactionId, '', { tries: ['1'], calls: [] });
    });
    await application.callRoot(request.body);
    return scope.transactionId;
  }

  world.trace?.(process.name, `starts a ${kind} ${JSON.stringify(options)}`);
  // With a key, a decision need not wait to learn the id.
  if (key !== undefined) scheduleDecisions(stage, application, request, { key });
  const mustSucceed = world.calm && plan.benign && (kind !== 'prepare' || key === undefined);
  let resultOf: string;
  try {
    resultOf = await run();
  } catch (error) {
    if (!process.alive) return;
    world.trace?.(process.name, `TOLD about ${scope.transactionId || key}: ${String(error)}`);
    const code = error instanceof TercetError ? error.code : undefined;
    const counted = code ? COUNTED_CODES.find((known) => known === code) : 'its own error';
    if (counted) world.saw(`caller told ${counted}`);
    if (code !== 'OUTCOME_UNKNOWN') oracle.toldFailure(scope.transactionId);
    if (mustSucceed) world.violate('no failure without a cause', `nothing went wrong, and yet: ${String(error)}`);
    throw error;
  }
  if (!process.alive) return;
  world.trace?.(process.name, `TOLD success of ${resultOf}`);
  world.saw('caller told success');
  if (mustSucceed) world.saw('calm run had to succeed');
  if (scope.transactionId === '') world.saw('key repeat given the first result');
  else if (kind !== 'root') application.checkEndedWell(scope);
  oracle.toldSuccess(request, resultOf);
  if (key === undefined) scheduleDecisions(stage, application, request, resultOf);
  if (kind === 'transaction' && wait === 'settled') await checkStillSettled(stage, application, resultOf);
}

/** Even if the coordinator has died since, with the end of the transaction unwritten. */
async function checkStillSettled({ world }: Stage, { tercet, process }: Application, id: string): Promise<void> {
  await process.sleep(world.chance.scale(0.1, 100));
  const { status = 'confirmed' } = (await tercet.status(id)) ?? {};
  if (process.alive && status !== 'confirmed')
    world.violate('7 the caller is never misled', `${id} was settled, and is now said to be ${status}`);
}

function scheduleDecisions(stage: Stage, from: Application, request: Request, ref: string | { key: string }): void {
  const { world, oracle } = stage;

  async function decide({ tercet, process }: Application, decision: 'confirm' | 'cancel'): Promise<void> {
    try {
      const { transactionId } = await tercet[decision](ref, { wait: request.wait });
      if (process.alive) oracle.toldDecision(transactionId, decision);
    } catch (error) {
      const opposite = decision === 'confirm' ? 'cancel' : 'confirm';
      const refusal = decision === 'confirm' ? 'TRANSACTION_CANCELLED' : 'CONFLICT';
      if (process.alive && error instanceof TercetError && error.code === refusal)
        oracle.toldDecision(error.transactionId ?? '', opposite);
      throw error;
    }
  }

  for (const { decision, delayMs } of request.decisions) {
    from.task(
      from.process.sleep(delayMs).then(() => {
        const decider = stage.instanceOf(request.service);
        decider?.process.receive(() => {
          world.trace?.(decider.process.name, `asks to ${decision} ${JSON.stringify(ref)}`);
          decider.task(decide(decider, decision));
        });
      }),
    );
  }
}
