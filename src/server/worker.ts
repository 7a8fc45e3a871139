import type { TlsOptions } from 'node:tls';
import { TaskQueue } from '../base/task-queue.ts';
import { Cache } from '../cache/cache.ts';
import type { ToHub } from '../cache/messages.ts';
import { nameOf } from '../config/any/model.ts';
import type { Farm, FlushEvent, Services } from '../farm/farm.ts';
import { addressRanges, hostAndPort } from '../http/address.ts';
import type { Configuration } from '../load/load.ts';
import { AccessLogs } from '../observe/access-logs.ts';
import type { Logger } from '../observe/log.ts';
import { type RenderState, type Report, Tally } from '../observe/tally.ts';
import { certificateOf } from '../site/modules/ssl.ts';
import { Front } from './front.ts';
import { Listener } from './listener.ts';
import { Runtime } from './runtime.ts';
import type { Listening, Settings, Surroundings } from './settings.ts';

const REFETCH_BACKLOG = 10_000;
const HANDLERS_AT_ONCE = 4;
const HANDLER_BACKLOG = 10_000;

function rendersOf({ name: farm, balancer }: Farm, now: number): RenderState[] {
  const categories = [...balancer.categories.map(nameOf), '-'];
  return balancer.renders.map((render) => ({
    farm,
    name: render.name,
    address: hostAndPort(render.config.hostname, render.config.port),
    up: !render.down,
    inFlight: render.inFlight,
    scoresMs: categories.map((category, index) => [category, render.averageMs(index, now)]),
  }));
}

/** What serves visitors: in a process of its own, or in the only one. */
export class Worker {
  readonly cache: Cache;
  private readonly services: Services;
  private readonly accessLogs: AccessLogs;
  private readonly front: Front;
  private readonly listeners: Listener[] = [];
  /** Only if there is an admin listener to show it. */
  private readonly tally: Tally | undefined;
  private runtime: Runtime;

  constructor(
    configuration: Configuration,
    private readonly settings: Settings,
    private readonly surroundings: Surroundings,
    private readonly logger: Logger,
    toHub: (message: ToHub) => void,
  ) {
    const { notify } = logger;
    const { clock } = surroundings;
    this.cache = new Cache(clock, notify, settings.memoryBytes / settings.workers, toHub);
    this.accessLogs = new AccessLogs(logger);
    this.services = {
      cache: this.cache,
      clock,
      notify,
      refetches: new TaskQueue(1, REFETCH_BACKLOG),
      invalidateHandlers: new TaskQueue(HANDLERS_AT_ONCE, HANDLER_BACKLOG),
      reenter: (request) => this.front.handler(request),
      caches: () => this.runtime.farms.map(({ config }) => config.cache),
      onFlush: (event) => this.onFlush(event),
    };
    this.runtime = this.build(configuration);
    const trusted = addressRanges(settings.trustedProxies);
    this.front = new Front(this.runtime.handler, trusted, clock, notify, (event) => {
      logger.request(event);
      this.tally?.request(event);
    });
    this.tally = settings.admin && new Tally();
  }

  async listen(): Promise<Listening[]> {
    const { listen, tlsListen, timeouts, fastLane } = this.settings;
    const bound: Listening[] = [];
    for (const address of [...listen, ...tlsListen]) {
      const listener = new Listener(
        this.front,
        timeouts,
        tlsListen.includes(address) ? this.tlsOptions(address.port) : undefined,
        fastLane,
      );
      this.listeners.push(listener);
      bound.push(await listener.listen(address));
    }
    return bound;
  }

  /** Builds, then swaps. Requests under way finish with the configuration that they started with. */
  reload(configuration: Configuration): void {
    const next = this.build(configuration);
    this.runtime.retire();
    this.runtime = next;
    this.front.handler = next.handler;
    this.cache.forgetVerdicts();
  }

  reopenLogs(): void {
    void this.accessLogs.close();
  }

  report(): Report {
    const now = this.surroundings.clock.now();
    const renders = this.runtime.farms.flatMap((farm) => rendersOf(farm, now));
    return {
      ...(this.tally ?? new Tally()).drain(),
      renders,
      memoryBytes: this.cache.store.memoryBytes,
      residentBytes: process.memoryUsage.rss(),
    };
  }

  /** Lets requests in flight finish, up to the deadline. */
  async stop(): Promise<void> {
    this.front.draining = true;
    const breakOff = (): void => {
      for (const listener of this.listeners) listener.destroy();
    };
    const deadline = setTimeout(breakOff, this.settings.timeouts.drainMs);
    await Promise.all(this.listeners.map((listener) => listener.drain()));
    clearTimeout(deadline);
    await this.runtime.destroy();
    await this.accessLogs.close();
  }

  private build(configuration: Configuration): Runtime {
    return new Runtime(configuration, this.settings, this.services, this.accessLogs, this.surroundings.resolve);
  }

  /** A client that names no host gets the flags' certificate, or else that of the first virtual host for TLS. */
  private tlsOptions(localPort: number): TlsOptions {
    const first = this.runtime.configuration.site?.hosts.choose('', { localAddress: '', localPort }, true, []);
    const certificate = this.settings.tls ?? (first && certificateOf(first.scope));
    if (!certificate) throw new Error('--tls-listen needs --tls-cert and --tls-key, or an SSLCertificateFile');
    return { ...certificate, SNICallback: (name, use) => use(null, this.runtime.secureContextFor(name, localPort)) };
  }

  private onFlush(event: FlushEvent): void {
    this.tally?.flush(event, this.surroundings.clock.now());
    this.logger.flush(event);
  }
}
