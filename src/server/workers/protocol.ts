// The messages between the primary and a worker process.

import type { FromCoordinator, ToCoordinator } from '../../cache/messages.ts';
import type { ConfigSource } from '../../load/load.ts';
import type { TailFilter } from '../../observe/tail.ts';
import type { Report } from '../../observe/worker-stats.ts';
import type { FromPermitPool, ToPermitPool } from '../../render/admission/permit-messages.ts';
import type { Certificates } from '../certificates.ts';
import type { Listening, Settings } from '../settings.ts';

/** Set in the environment of a worker process. */
export const WORKER_MARK = 'DISPATCHD_IS_WORKER';

/** A deployment as it crosses to a worker, which compiles the configuration again. */
export interface DeploymentData {
  readonly source: ConfigSource;
  readonly certificates: Certificates;
}

export type Call =
  | { readonly name: 'start'; readonly deployment: DeploymentData; readonly settings: Settings }
  | { readonly name: 'reload'; readonly deployment: DeploymentData }
  /** Comes with a port's handle, on which the worker is to accept. */
  | { readonly name: 'listen'; readonly listening: Listening }
  /** Comes with the handle of one connection. `hasMore` says that others are waiting. */
  | { readonly name: 'accept'; readonly isSecure: boolean; readonly hasMore?: boolean }
  | { readonly name: 'report'; readonly filters: readonly TailFilter[] }
  /** `stop` is answered with a last report, and `exit` follows once that has arrived. */
  | { readonly name: 'ping' | 'reopen-logs' | 'drain' | 'stop' | 'exit' };

export interface CallResult {
  readonly problem?: string;
  readonly report?: Report;
}

export type ToWorker =
  | { readonly kind: 'call'; readonly id: number; readonly call: Call }
  | { readonly kind: 'cache'; readonly message: FromCoordinator }
  | { readonly kind: 'permits'; readonly message: FromPermitPool };

export type FromWorker =
  /** Keep this form in every release: after an upgrade in place, a new worker sends it to an old primary. 0.1.0 sends no version. */
  | { readonly kind: 'hello'; readonly version: string | undefined }
  | { readonly kind: 'result'; readonly id: number; readonly result: CallResult }
  | { readonly kind: 'cache'; readonly message: ToCoordinator }
  | { readonly kind: 'permits'; readonly message: ToPermitPool }
  /** It serves on until another worker is ready, and is then stopped. */
  | { readonly kind: 'replace-me'; readonly cause: string };
