import type { Application, Stage } from './application.js';
import type { Body, CallStep } from './plan.js';
import type { Process } from './scheduler.js';
import { SimulatedError } from './world.js';

const SENDS_MAX = 3;
const RESEND_AFTER_MS = 300;

/** One request between services, over a client that resends. The first response to arrive is the answer. */
export function deliverCall(
  stage: Stage,
  caller: Process,
  step: CallStep,
  join: (callee: Application, body: Body) => Promise<void>,
): Promise<void> {
  const { world } = stage;
  const legMs = (who: string): number => (world.strikes('call delayed', who) ? world.delayMs() : world.latencyMs());
  return new Promise((resolve, reject) => {
    let deliveries = 0;
    let sends = 0;
    let cancelResend: (() => void) | undefined;

    function respond({ process }: Application, failed: boolean): void {
      world.reach('before sending a response', process);
      if (!world.strikes('response lost', process.name)) {
        process.send(legMs(process.name), () => hear(failed), caller);
      }
      world.reach('after sending a response', process);
    }

    function hear(failed: boolean): void {
      if (!cancelResend) return;
      cancelResend();
      cancelResend = undefined;
      if (!failed) resolve();
      else if (sends < SENDS_MAX && world.chance.happens(0.4)) send();
      else reject(new SimulatedError('the other service answered with an error'));
    }

    function serve(callee: Application): void {
      const body = (deliveries++ > 0 && step.disagreeing) || step.body;
      world.trace?.(callee.process.name, `serves delivery ${deliveries} of a call from ${caller.name}`);
      if (step.joins !== 'first') respond(callee, false);
      if (step.joins === 'never') return;
      const joined = join(callee, body);
      callee.task(joined);
      joined.then(
        () => (step.joins === 'first' ? respond(callee, false) : world.saw('answered before the join ended')),
        () => step.joins === 'first' && respond(callee, true),
      );
    }

    function transmit(extraMs: number): void {
      if (!caller.alive || world.strikes('call lost', caller.name)) return;
      stage.callsInFlight++;
      caller.send(legMs(caller.name) + extraMs, () => {
        stage.callsInFlight--;
        const callee = stage.instanceOf(step.service);
        callee?.process.receive(() => serve(callee));
      });
    }

    function send(): void {
      if (++sends > SENDS_MAX) return reject(new SimulatedError('the other service did not answer'));
      world.reach('before sending a call', caller);
      transmit(0);
      if ((step.sentTwice && sends === 1) || world.strikes('call duplicated', caller.name))
        transmit(world.chance.scale(0.1, 60));
      world.reach('after sending a call', caller);
      cancelResend = caller.after(RESEND_AFTER_MS, send);
    }

    send();
  });
}
