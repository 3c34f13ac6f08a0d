// The stage starts only Node programs, so this one stands between it and the Python bank.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { answerCalls } from '../../support/child.js';
import { inCheckout } from './python.js';

/** The janitor waits until nobody holds this open. */
const HELD_OPEN = 4;

const [python = ''] = process.argv.slice(2);
const scripts = ['demo/lifeline.py', 'bank.py'].map((name) => inCheckout(`packages/examples/polyglot/${name}`));
const bank = spawn(python, scripts, { stdio: ['pipe', 'inherit', 'inherit', HELD_OPEN] });
const exited = once(bank, 'exit');
// A bank that ends unasked ends this process, which the stage notices.
const follow = (): never => process.exit(1);
bank.on('exit', follow);

answerCalls({
  async kill(): Promise<void> {
    bank.off('exit', follow).kill('SIGKILL');
    await exited;
  },
});
