import type { Server as NetServer } from 'node:net';
import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { readVersion } from '../../base/version.ts';
import type { TcpHandle } from '../../listener/transport/tcp.ts';
import type { TailFilter } from '../../observe/tail.ts';
import type { Report } from '../../observe/worker-stats.ts';
import { descriptorLimit } from '../descriptors.ts';
import { acceptOnPort, type Port } from '../ports.ts';
import type { Settings } from '../settings.ts';
import type { Call, CallResult, DeploymentData } from './protocol.ts';
import { RoundRobin } from './round-robin.ts';
import type { Deployment } from './runtime.ts';
import { UNDELIVERED, WorkerHandle } from './worker-handle.ts';
import type { SharedState, WorkerPool } from './worker-pool.ts';

const PING_EVERY_MS = 1000;
/** A worker that misses this many is stuck, and the visitors who wait for its fills would be stuck with it. */
const MAX_MISSED_PINGS = 30;
/** The primary has compiled the same configuration, so this only guards against a process that has been suspended. */
const MAX_MISSED_PINGS_WHILE_COMPILING = 300;
/** The pause before trying again when a worker did not even start. */
const RESPAWN_PAUSE_MS = 1000;
const EXIT_MARGIN_MS = 2000;

interface WorkerState {
  /**
   * A `starting` worker has been sent its configuration. A `retiring` one has been replaced, and is finishing its
   * requests.
   */
  phase: 'forked' | 'starting' | 'serving' | 'retiring';
  /** Why it has asked to be replaced. */
  replacementCause: string | undefined;
  hasSuccessor: boolean;
}

/**
 * Workers in processes of their own. One that dies, hangs or meets an uncaught error is replaced, and the ports stay
 * open meanwhile. A single worker accepts on them itself; among several, the primary deals the connections out.
 */
export class ProcessPool implements WorkerPool {
  restarts = 0;
  private readonly version = readVersion();
  private readonly workers = new Map<WorkerHandle, WorkerState>();
  private readonly roundRobin = new RoundRobin(descriptorLimit() / 2);
  private readonly servers: NetServer[] = [];
  private state: 'starting' | 'running' | 'stopping' = 'starting';
  private isDraining = false;
  private deployment: DeploymentData | undefined;
  private ports: readonly Port[] = [];
  private tailFilters: readonly TailFilter[] = [];
  private pinger: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly notify: Notify,
    private readonly shared: SharedState,
    private readonly onRefused: () => void,
  ) {}

  async start(deployment: Deployment, ports: readonly Port[]): Promise<void> {
    this.deployment = dataOf(deployment);
    this.ports = ports;
    const problems = await Promise.all(Array.from({ length: this.settings.workers }, () => this.spawn()));
    const problem = problems.find(Boolean);
    if (problem) throw new Error(problem);
    const distribute = (handle: TcpHandle, isSecure: boolean): void => {
      if (this.roundRobin.accept(handle, isSecure)) return;
      this.onRefused();
      this.notify('warn', 'a connection was refused: too many are waiting for a worker to take them', 'backlog');
    };
    for (const port of this.settings.workers > 1 ? ports : [])
      this.servers.push(await acceptOnPort(port, this.notify, distribute));
    this.state = 'running';
    this.pinger = setInterval(() => this.ping(), PING_EVERY_MS);
  }

  async reload(deployment: Deployment): Promise<void> {
    const previous = this.deployment;
    const problem = await this.swapTo(dataOf(deployment));
    if (problem === undefined) return;
    if (previous) await this.swapTo(previous);
    throw new Error(problem);
  }

  reopenLogs(): void {
    this.callAll({ name: 'reopen-logs' });
  }

  reports(filters: readonly TailFilter[]): Promise<Report | undefined>[] {
    this.tailFilters = filters;
    return this.callAll({ name: 'report', filters }).map((coming) => coming.then(({ report }) => report));
  }

  isServing(): boolean {
    return this.inPhase('serving').length > 0;
  }

  drain(): void {
    this.isDraining = true;
    this.callAll({ name: 'drain' });
  }

  async stop(): Promise<void> {
    this.state = 'stopping';
    clearInterval(this.pinger);
    for (const server of this.servers) server.close();
    for (const { handle } of this.ports) handle.close();
    // Messages keep their order, so these connections reach the workers before the order to stop.
    const delivered = this.roundRobin.handOverAll();
    await Promise.all([delivered, ...[...this.workers.keys()].map((worker) => this.retire(worker))]);
  }

  private inPhase(...phases: WorkerState['phase'][]): WorkerHandle[] {
    return [...this.workers].filter(([, { phase }]) => phases.includes(phase)).map(([worker]) => worker);
  }

  private started(): WorkerHandle[] {
    return this.inPhase('starting', 'serving', 'retiring');
  }

  private callAll(call: Call): Promise<CallResult>[] {
    return this.started().map((worker) => worker.call(call));
  }

  /** A worker that dies meanwhile is no problem: its replacement starts with the new configuration. */
  private async swapTo(deployment: DeploymentData): Promise<string | undefined> {
    this.deployment = deployment;
    // The ping keeps a worker that is stuck already from getting the time that one has for compiling.
    const results = await Promise.all(
      this.started().map((worker) =>
        worker.call({ name: 'ping' }).then(() => worker.call({ name: 'reload', deployment })),
      ),
    );
    return results.find((result) => result.problem !== undefined && result !== UNDELIVERED)?.problem;
  }

  /** Resolves once the worker serves, or with the reason why it does not. */
  private async spawn(): Promise<string | undefined> {
    const state: WorkerState = { phase: 'forked', replacementCause: undefined, hasSuccessor: false };
    const worker = new WorkerHandle(this.shared, (cause) => {
      state.replacementCause ??= cause;
    });
    this.workers.set(worker, state);
    void worker.exited.then((cause) => this.onExit(worker, state, cause));
    if (!(await worker.ready)) return `a worker exited as it started (${await worker.exited})`;
    if (this.state === 'stopping' || !this.deployment) return 'the server is stopping';
    if (worker.version !== this.version) {
      const message = `another version of dispatchd has been installed, whose workers may not work with this server (${this.version}); restart it`;
      this.notify('error', message, 'version');
    }
    const starting = worker.call({ name: 'start', deployment: this.deployment, settings: this.settings });
    state.phase = 'starting';
    // Messages keep their order, so it hears of any flush under way before it can accept a connection.
    this.shared.coordinator.join(worker);
    if (this.isDraining) void worker.call({ name: 'drain' });
    // It has served nothing yet, so this report is empty. It is asked for to pass the filters on.
    if (this.tailFilters.length > 0) void worker.call({ name: 'report', filters: this.tailFilters });
    let { problem } = await starting;
    for (const { handle, listening } of this.settings.workers === 1 ? this.ports : []) {
      if (state.phase === 'starting') problem ??= (await worker.call({ name: 'listen', listening }, handle)).problem;
    }
    if (problem !== undefined) worker.kill(problem);
    else if (state.phase === 'starting') {
      state.phase = 'serving';
      this.roundRobin.add(worker);
    }
    return problem;
  }

  private onExit(worker: WorkerHandle, state: WorkerState, cause: string): void {
    this.workers.delete(worker);
    this.roundRobin.remove(worker);
    this.shared.coordinator.leave(worker);
    this.shared.permits.leave(worker);
    if (state.phase === 'serving' && !state.hasSuccessor) void this.replace(worker, state, `ended (${cause})`);
  }

  private async replace(old: WorkerHandle, state: WorkerState, event: string): Promise<void> {
    if (this.state === 'stopping') return;
    state.hasSuccessor = true;
    this.restarts++;
    this.notify('error', `worker ${old.pid} ${event}; starting another`);
    const isStopping = (): boolean => this.state === 'stopping';
    while (!isStopping()) {
      const problem = await this.spawn().catch(describeError);
      if (problem === undefined) {
        this.notify('info', `worker ${old.pid} has been replaced`);
        return this.retire(old);
      }
      if (!isStopping()) this.notify('error', `the new worker did not start: ${problem}`, 'respawn');
      // This timer alone may have to keep the primary alive.
      await new Promise((resolve) => setTimeout(resolve, RESPAWN_PAUSE_MS));
    }
  }

  /** Lets the worker finish its requests, and ends it if that takes too long. */
  private async retire(worker: WorkerHandle): Promise<void> {
    const state = this.workers.get(worker);
    if (!state) return;
    if (state.phase !== 'retiring') void this.stopWorker(worker);
    state.phase = 'retiring';
    this.roundRobin.remove(worker);
    const deadline = setTimeout(
      () => worker.kill('it did not stop in time'),
      this.settings.timeouts.stopMs + EXIT_MARGIN_MS,
    );
    await worker.exited;
    clearTimeout(deadline);
  }

  private async stopWorker(worker: WorkerHandle): Promise<void> {
    await worker.ready;
    const { report } = await worker.call({ name: 'stop' });
    if (report) this.shared.onLastReport(report);
    await worker.call({ name: 'exit' });
  }

  private ping(): void {
    for (const [worker, state] of this.workers) {
      const limit = worker.isCompiling ? MAX_MISSED_PINGS_WHILE_COMPILING : MAX_MISSED_PINGS;
      if (worker.missedPings++ >= limit) worker.kill(`it did not answer for ${(limit * PING_EVERY_MS) / 1000} s`);
      else void worker.ready.then(() => worker.call({ name: 'ping' }));
      // An error that keeps coming must not pile up processes that are still finishing their requests.
      const hasRoom = this.workers.size < 2 * this.settings.workers && !this.isDraining;
      if (state.replacementCause !== undefined && state.phase === 'serving' && !state.hasSuccessor && hasRoom) {
        void this.replace(worker, state, `asks to be replaced (${state.replacementCause})`);
      }
    }
  }
}

function dataOf({ configuration, certificates }: Deployment): DeploymentData {
  return { source: configuration.source, certificates };
}
