// Conversion of a workflow's history and turns.
import type { Call, History, Turn } from '../model/rpc/index.js';
import { reasonFromWire, reasonToWire, required } from './fields.js';
import type * as wire from './generated/tercet/v1/coordinator.js';
import { stepFromWire, stepToWire } from './transaction-fields.js';

export function historyToWire(history: History): wire.RunHistory {
  const events = history.events.map(({ asked, ended }) => ({
    asked: asked && callToWire(asked),
    ended: ended && { ...ended, failure: reasonToWire(ended.failure) },
  }));
  return { ...history, events, running: history.running ?? [] };
}

export function historyFromWire(history: wire.RunHistory): History {
  const events = history.events.map(({ asked, ended }) => ({
    asked: asked && callFromWire(asked),
    ended: ended && { ...ended, failure: reasonFromWire(ended.failure) },
  }));
  return { ...history, events, running: history.running.length > 0 ? history.running : undefined };
}

export function turnToWire(turn: Turn): wire.Turn {
  return { ...turn, calls: turn.calls.map(callToWire), thrown: reasonToWire(turn.thrown) };
}

export function turnFromWire(turn: wire.Turn): Turn {
  return { ...turn, calls: turn.calls.map(callFromWire), thrown: reasonFromWire(turn.thrown) };
}

function callToWire(call: Call): wire.Call {
  return { ...call, step: stepToWire(call.step) };
}

function callFromWire(call: wire.Call): Call {
  return { ...call, step: stepFromWire(required(call.step, 'step')) };
}
