import type { FromHub, ToHub } from '../cache/messages.ts';
import type { Origin } from '../load/load.ts';
import type { Report } from '../observe/tally.ts';
import type { Listening, Settings } from './settings.ts';

/** Set in the environment of a worker process. */
export const WORKER_MARK = 'DISPATCHD_IS_WORKER';

export type Call =
  | { readonly name: 'start'; readonly origin: Origin; readonly settings: Settings }
  | { readonly name: 'reload'; readonly origin: Origin }
  | { readonly name: 'ping' | 'report' | 'reopen-logs' | 'stop' };

export interface Result {
  readonly problem?: string;
  readonly listening?: Listening[];
  readonly report?: Report;
}

export type ToWorker =
  | { readonly kind: 'call'; readonly id: number; readonly call: Call }
  | { readonly kind: 'cache'; readonly message: FromHub };

export type FromWorker =
  | { readonly kind: 'hello' }
  | { readonly kind: 'result'; readonly id: number; readonly result: Result }
  | { readonly kind: 'cache'; readonly message: ToHub };
