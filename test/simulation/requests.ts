// The application's callers: they start transactions, decide prepared ones, and tell the oracle what they were told.
import { TercetError } from '../../packages/service/index.js';
import { type Application, ScopeModel, type Stage } from './application.js';
import type { Decision, Request } from './plan.js';

const COUNTED_CODES = ['TRANSACTION_CANCELLED', 'OUTCOME_UNKNOWN', 'CONFLICT', 'UNAVAILABLE'] as const;

export async function serveRequest(stage: Stage, application: Application, request: Request): Promise<void> {
  const { world, oracle, plan } = stage;
  const { tercet, process } = application;
  const { kind, key, fingerprint, retryCancelled, timeoutMs, onSettled, wait, holdMs } = request;
  const scope = new ScopeModel('');
  const options = { key, fingerprint, retryCancelled, timeoutMs, onSettled };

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

  async function ask({ tercet, process }: Application, decision: Decision): Promise<void> {
    const { wait } = request;
    if (decision.kind === 'extend') {
      const askedMs = world.scheduler.nowMs;
      const { transactionId, expiresAt } = await tercet.extend(ref, { holdMs: decision.holdMs });
      if (process.alive) oracle.holds.toldExtended(transactionId, askedMs, expiresAt.getTime());
    } else if (decision.kind === 'confirm') {
      const { transactionId } = await tercet.confirm(ref, { wait, value: decision.value });
      if (process.alive) oracle.holds.toldValue(transactionId, decision.value, true);
    } else {
      const { transactionId } = await tercet.cancel(ref, { wait });
      if (process.alive) oracle.toldDecision(transactionId, 'cancel');
    }
  }

  function toldRefusal(decision: Decision, { code, transactionId = '', reason }: TercetError): void {
    if (code === 'TRANSACTION_CANCELLED') oracle.toldDecision(transactionId, 'cancel');
    else if (code !== 'CONFLICT') return;
    else if (decision.kind === 'confirm') oracle.holds.toldValue(transactionId, decision.value, false);
    else oracle.toldDecision(transactionId, 'confirm');
    if (decision.kind === 'extend' && reason?.kind === 'timeout') world.saw('extension refused after the expiry');
  }

  async function decide(decider: Application, decision: Decision): Promise<void> {
    try {
      await ask(decider, decision);
    } catch (error) {
      if (decider.process.alive && error instanceof TercetError) toldRefusal(decision, error);
      throw error;
    }
  }

  for (const decision of request.decisions) {
    from.task(
      from.process.sleep(decision.delayMs).then(() => {
        const decider = stage.instanceOf(request.service);
        decider?.process.receive(() => {
          world.trace?.(decider.process.name, `asks ${JSON.stringify([ref, decision])}`);
          decider.task(decide(decider, decision));
        });
      }),
    );
  }
}
