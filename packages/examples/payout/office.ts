import { type Running, type Service, startAll } from '../support/service.js';

export interface Office extends Running {
  /** With `false` the share is not paid. */
  decide(runId: string, shareId: string, isApproved: boolean): Promise<unknown>;
}

export async function startOffice({ tercet }: Service): Promise<Office> {
  return {
    ...(await startAll(tercet)),
    decide: (runId, shareId, isApproved) => tercet.signal(runId, `approval:${shareId}`, isApproved),
  };
}
