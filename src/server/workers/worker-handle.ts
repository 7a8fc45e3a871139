import { type ChildProcess, fork, type SendHandle } from 'node:child_process';
import { statSync } from 'node:fs';
import { isSea } from 'node:sea';
import { fileURLToPath } from 'node:url';
import { deferred } from '../../base/promises.ts';
import type { CacheWorker } from '../../cache/flush/rounds.ts';
import type { FromCoordinator } from '../../cache/messages.ts';
import type { TcpHandle } from '../../listener/transport/tcp.ts';
import type { FromPermitPool } from '../../render/admission/permit-messages.ts';
import type { PermitHolder } from '../../render/admission/permit-pool.ts';
import { workerNodeOptions } from '../heap.ts';
import { type Call, type CallResult, type FromWorker, type ToWorker, WORKER_MARK } from './protocol.ts';
import type { SharedState } from './worker-pool.ts';

/** The result of a call that the worker never received, or died before answering. */
export const UNDELIVERED: CallResult = { problem: 'a worker exited' };

/** On Linux this opens the running program, even if its file has been replaced or removed. */
const OWN_PROGRAM = '/proc/self/exe';

/** A worker of another version may not understand this primary. The usual path is preferred, since it names the process. */
function workerExecPath(): string {
  try {
    const onDisk = statSync(process.execPath, { throwIfNoEntry: false });
    return isSea() && statSync(OWN_PROGRAM).ino !== onDisk?.ino ? OWN_PROGRAM : process.execPath;
  } catch {
    return process.execPath;
  }
}

/** The primary's handle on one worker process. */
export class WorkerHandle implements CacheWorker, PermitHolder {
  /** True once it listens for messages; false if it died before that. */
  readonly ready: Promise<boolean>;
  /** Says how it ended. */
  readonly exited: Promise<string>;
  /** Set once it is ready. */
  version: string | undefined;
  /** Counted by the pool, since the worker last answered any call. */
  missedPings = 0;
  private readonly child: ChildProcess;
  private readonly awaited = new Map<number, (result: CallResult) => void>();
  /** The call that carries a connection, until it is answered. */
  private delivering: number | undefined;
  /** The last call that makes it compile a configuration. */
  private compileCall = 0;
  private serial = 0;
  private isGone = false;
  private killReason: string | undefined;

  constructor({ coordinator, permits }: SharedState, onReplaceMe: (cause: string) => void) {
    // `WORKER_MARK` in the environment makes the standalone binary run as a worker.
    const main = isSea() ? process.execPath : fileURLToPath(new URL('./worker-main.js', import.meta.url));
    const execArgv = process.execArgv.filter((flag) =>
      /^--(?:max-|cpu-prof|heap-prof|perf-|enable-source-maps)/.test(flag),
    );
    const env = { ...process.env, NODE_OPTIONS: workerNodeOptions(process.env.NODE_OPTIONS), [WORKER_MARK]: '1' };
    this.child = fork(main, [], { execPath: workerExecPath(), execArgv, serialization: 'advanced', env });
    const ready = deferred<boolean>();
    const exited = deferred<string>();
    this.ready = ready.promise;
    this.exited = exited.promise;
    const end = (cause: string): void => {
      this.isGone = true;
      ready.resolve(false);
      exited.resolve(cause);
      for (const id of this.awaited.keys()) this.settle(id, UNDELIVERED);
    };
    this.child.on('message', (message: FromWorker) => {
      if (message.kind === 'hello') {
        this.version = message.version;
        ready.resolve(true);
      } else if (message.kind === 'cache') coordinator.receive(this, message.message);
      else if (message.kind === 'result') this.onResult(message.id, message.result);
      else if (this.isGone) return;
      else if (message.kind === 'permits') permits.receive(this, message.message);
      else onReplaceMe(message.cause);
    });
    // If the process did start, an error means that its channel has closed, and its `exit` event follows.
    this.child.on('error', (error) => this.pid === undefined && end(error.message));
    this.child.once('exit', (code, signal) =>
      end(this.killReason === undefined ? (signal ?? `status ${code}`) : `killed, because ${this.killReason}`),
    );
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  get isCompiling(): boolean {
    return this.awaited.has(this.compileCall);
  }

  /** Never rejects: if the worker dies first, the result is `UNDELIVERED`. The caller keeps its copy of `handle`. */
  call(call: Call, handle?: TcpHandle): Promise<CallResult> {
    if (this.isGone) return Promise.resolve(UNDELIVERED);
    const id = ++this.serial;
    const { promise, resolve } = deferred<CallResult>();
    this.awaited.set(id, resolve);
    if (call.name === 'accept') this.delivering = id;
    if (call.name === 'start' || call.name === 'reload') this.compileCall = id;
    this.post({ kind: 'call', id, call }, handle);
    return promise;
  }

  send(message: FromCoordinator): void {
    this.post({ kind: 'cache', message });
  }

  sendPermits(message: FromPermitPool): void {
    this.post({ kind: 'permits', message });
  }

  kill(reason: string): void {
    this.killReason ??= reason;
    this.child.kill('SIGKILL');
  }

  private onResult(id: number, result: CallResult): void {
    this.missedPings = 0;
    // Node drops a message whose handle the worker has no descriptor for. A later call's answer is how that shows.
    if (this.delivering !== undefined && id > this.delivering) this.settle(this.delivering, UNDELIVERED);
    this.settle(id, result);
  }

  private settle(id: number, result: CallResult): void {
    if (id === this.delivering) this.delivering = undefined;
    this.awaited.get(id)?.(result);
    this.awaited.delete(id);
  }

  private post(message: ToWorker, handle?: TcpHandle): void {
    // Node sends bare handles too, though its typings name only sockets and servers.
    if (this.child.connected) this.child.send(message, handle as unknown as SendHandle, () => {});
  }
}
