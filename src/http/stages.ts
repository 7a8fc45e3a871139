// Lets a handler work in stages, so that the listener can take a group of requests through one stage at a time.

import { whenReady } from '../base/promises.ts';
import type { Reply, Request } from './message.ts';

/** The rest of the work on a result. Call it exactly once, in this pass of the event loop: it may hold an open file. */
export type NextStage<Result = Reply> = () => Staged<Result>;
export type Staged<Result = Reply> = Result | Promise<Result> | NextStage<Result>;
export type StagedHandler = (request: Request) => Staged;

export function isNextStage<Result extends object>(staged: Staged<Result>): staged is NextStage<Result> {
  return typeof staged === 'function';
}

/** Runs all the stages that are left. */
export function finishStages<Result extends object>(staged: Staged<Result>): Result | Promise<Result> {
  return isNextStage(staged) ? finishStages(staged()) : staged;
}

/** Applies `next` to the final reply, as part of the last stage. */
export function mapReply<Result>(staged: Staged, next: (reply: Reply) => Result | Promise<Result>): Staged<Result> {
  if (isNextStage(staged)) return () => mapReply(staged(), next);
  return whenReady(staged, next);
}
