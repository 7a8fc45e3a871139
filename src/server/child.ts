import type { ChildProcess } from 'node:child_process';
import cluster, { type Worker as ClusterWorker } from 'node:cluster';
import { isSea } from 'node:sea';
import { fileURLToPath } from 'node:url';
import { deferred } from '../base/promises.ts';
import type { Member } from '../cache/hub.ts';
import type { FromHub, ToHub } from '../cache/messages.ts';
import { type Call, type FromWorker, type Result, type ToWorker, WORKER_MARK } from './protocol.ts';

const REMEMBERED_HANDLES = 16;

export const GONE: Result = { problem: 'a worker exited' };

/**
 * node:cluster keeps its copy of a new connection until the worker confirms it. If the worker dies first, the copy is
 * never closed: the visitor hangs, and the primary leaks a descriptor. Closing a handle twice does no harm.
 */
function closeUndeliveredOnExit(child: ChildProcess): void {
  const handles: { close(): void }[] = [];
  child.send = new Proxy(child.send, {
    apply(send, _, parameters) {
      const [message, handle] = parameters;
      if (message?.act === 'newconn' && handles.push(handle) > REMEMBERED_HANDLES) handles.shift();
      return Reflect.apply(send, child, parameters);
    },
  });
  child.once('exit', () => {
    for (const handle of handles) handle.close();
  });
}

/** The primary's handle on one worker process. */
export class Child implements Member {
  /** True once it listens for messages; false if it died before that. */
  readonly ready: Promise<boolean>;
  /** Says how it ended. */
  readonly exited: Promise<string>;
  private readonly worker: ClusterWorker;
  private readonly awaited = new Map<number, (result: Result) => void>();
  private serial = 0;
  private isGone = false;

  constructor(toHub: (child: Child, message: ToHub) => void) {
    // The standalone binary is its own worker, and knows that by the mark.
    const exec = isSea() ? process.execPath : fileURLToPath(new URL('./worker-main.js', import.meta.url));
    const execArgv = process.execArgv.filter((flag) => /^--(?:max-|cpu-prof|heap-prof|enable-source-maps)/.test(flag));
    cluster.setupPrimary({ exec, execArgv, args: [], serialization: 'advanced' });
    this.worker = cluster.fork({ [WORKER_MARK]: '1' });
    if (this.worker.process.connected) closeUndeliveredOnExit(this.worker.process);
    const ready = deferred<boolean>();
    const exited = deferred<string>();
    this.ready = ready.promise;
    this.exited = exited.promise;
    const end = (cause: string): void => {
      this.isGone = true;
      ready.resolve(false);
      exited.resolve(cause);
      for (const settle of this.awaited.values()) settle(GONE);
    };
    this.worker.on('message', (message: FromWorker) => {
      if (message.kind === 'hello') ready.resolve(true);
      else if (message.kind === 'cache') toHub(this, message.message);
      else {
        this.awaited.get(message.id)?.(message.result);
        this.awaited.delete(message.id);
      }
    });
    // An error with a process behind it is a closed channel, which its exit follows.
    this.worker.on('error', (error) => this.pid === undefined && end(error.message));
    this.worker.once('exit', (code, signal) => end(signal ?? `status ${code}`));
  }

  get pid(): number | undefined {
    return this.worker.process.pid;
  }

  /** Never rejects: if the worker dies first, that is the result's problem. */
  call(call: Call): Promise<Result> {
    if (this.isGone) return Promise.resolve(GONE);
    const id = ++this.serial;
    const { promise, resolve } = deferred<Result>();
    this.awaited.set(id, resolve);
    this.post({ kind: 'call', id, call });
    return promise;
  }

  send(message: FromHub): void {
    this.post({ kind: 'cache', message });
  }

  expel(): void {
    this.worker.process.kill('SIGKILL');
  }

  private post(message: ToWorker): void {
    if (this.worker.isConnected()) this.worker.send(message, () => {});
  }
}
