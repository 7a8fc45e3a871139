import type { Notify } from '../base/notify.ts';
import type { Hub } from '../cache/hub.ts';
import type { Configuration, Origin } from '../load/load.ts';
import type { Report } from '../observe/tally.ts';
import { Child, GONE } from './child.ts';
import type { Crew } from './crew.ts';
import type { Call, Result } from './protocol.ts';
import type { Listening, Settings } from './settings.ts';

const PING_EVERY_MS = 1000;
/** A worker that misses this many is stuck, and the visitors who wait for its fills would be stuck with it. */
const MOST_MISSED_PINGS = 30;
/** The pause before replacing a worker that did not even start. */
const RESPAWN_PAUSE_MS = 1000;
const EXIT_MARGIN_MS = 2000;

/** Workers in processes of their own. One that dies or hangs is replaced. */
export class ClusterCrew implements Crew {
  private readonly children = new Set<Child>();
  private readonly missedPings = new WeakMap<Child, number>();
  private state: 'starting' | 'running' | 'stopping' = 'starting';
  /** Those that have been told to start, and so can be told more. */
  private readonly briefed = new Set<Child>();
  private readonly serving = new Set<Child>();
  private origin: Origin | undefined;
  private pinger: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly notify: Notify,
    private readonly hub: Hub,
  ) {}

  async start({ origin }: Configuration): Promise<Listening[]> {
    this.origin = origin;
    const results = await Promise.all(Array.from({ length: this.settings.workers }, () => this.spawn()));
    const problem = results.find((result) => result.problem)?.problem;
    if (problem) throw new Error(problem);
    this.state = 'running';
    this.pinger = setInterval(() => this.ping(), PING_EVERY_MS);
    return results[0]?.listening ?? [];
  }

  async reload(configuration: Configuration, previous: Configuration): Promise<void> {
    const problem = await this.swapTo(configuration.origin);
    if (problem === undefined) return;
    await this.swapTo(previous.origin);
    throw new Error(problem);
  }

  reopenLogs(): void {
    this.callAll({ name: 'reopen-logs' });
  }

  reports(): Promise<Report | undefined>[] {
    return this.callAll({ name: 'report' }).map((coming) => coming.then(({ report }) => report));
  }

  isServing(): boolean {
    return this.serving.size > 0;
  }

  async stop(): Promise<void> {
    this.state = 'stopping';
    clearInterval(this.pinger);
    const children = [...this.children];
    const deadline = setTimeout(() => {
      for (const child of children) child.expel();
    }, this.settings.timeouts.drainMs + EXIT_MARGIN_MS);
    await Promise.all(
      children.map((child) => child.ready.then(() => child.call({ name: 'stop' })).then(() => child.exited)),
    );
    clearTimeout(deadline);
  }

  private callAll(call: Call): Promise<Result>[] {
    return [...this.briefed].map((child) => child.call(call));
  }

  /** A worker that dies meanwhile is no problem: its replacement starts with the new configuration. */
  private async swapTo(origin: Origin): Promise<string | undefined> {
    this.origin = origin;
    const results = await Promise.all(this.callAll({ name: 'reload', origin }));
    return results.find((result) => result.problem !== undefined && result !== GONE)?.problem;
  }

  private async spawn(): Promise<Result> {
    const child = new Child((sender, message) => this.hub.receive(sender, message));
    let started = false;
    this.children.add(child);
    void child.exited.then((cause) => {
      for (const group of [this.children, this.briefed, this.serving]) group.delete(child);
      this.hub.leave(child);
      if (this.state === 'stopping' || (this.state === 'starting' && !started)) return;
      // A service manager may have signalled every process, and ours may not have been first.
      const pauseMs = started && cause !== 'status 0' ? 0 : RESPAWN_PAUSE_MS;
      setTimeout(() => this.replace(child, cause), pauseMs).unref();
    });
    if (!(await child.ready) || this.state === 'stopping' || !this.origin)
      return { problem: 'a worker exited as it started' };
    const starting = child.call({ name: 'start', origin: this.origin, settings: this.settings });
    this.briefed.add(child);
    // Messages keep their order, so it hears of any flush under way before it can accept a connection.
    this.hub.join(child);
    const result = await starting;
    started = result.problem === undefined;
    if (started) this.serving.add(child);
    else child.expel();
    return result;
  }

  private async replace(dead: Child, cause: string): Promise<void> {
    if (this.state === 'stopping') return;
    this.notify('error', `worker ${dead.pid} ended (${cause}); starting another`);
    const { problem } = await this.spawn();
    if (problem === undefined) this.notify('info', `worker ${dead.pid} has been replaced`);
    else if (this.state === 'running') this.notify('error', `the new worker did not start: ${problem}`, 'respawn');
  }

  private ping(): void {
    for (const child of this.children) {
      const missed = this.missedPings.get(child) ?? 0;
      this.missedPings.set(child, missed + 1);
      if (missed >= MOST_MISSED_PINGS) child.expel();
      else void child.ready.then(() => child.call({ name: 'ping' })).then(() => this.missedPings.set(child, 0));
    }
  }
}
