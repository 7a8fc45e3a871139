import { type Clock, sleep, systemClock } from '../base/clock.ts';
import { CacheClock } from '../cache/cache-clock.ts';
import { CacheCoordinator } from '../cache/coordinator.ts';
import { Trash } from '../cache/flush/trash.ts';
import { Cdns } from '../cdn/cdns.ts';
import type { Fleet } from '../fleet/fleet.ts';
import { hostAndPort } from '../http/address.ts';
import { type CompiledConfiguration, farmsOf, type LoaderOptions, load } from '../load/load.ts';
import type { Logger } from '../observe/log.ts';
import type { ServerState } from '../observe/server-stats.ts';
import type { TailFilter } from '../observe/tail.ts';
import type { Report } from '../observe/worker-stats.ts';
import { PermitPool } from '../render/admission/permit-pool.ts';
import { listsProxies, USES_PROXY_PROTOCOL } from '../site/modules/access/remoteip.ts';
import { Admin, type AdminContext } from './admin.ts';
import { CertificateLoader } from './certificates.ts';
import { descriptorBudget, descriptorLimit } from './descriptors.ts';
import { Docroots } from './docroots.ts';
import { InvalidationTracker } from './invalidation/tracker.ts';
import { ManagedMaps } from './map-fetcher.ts';
import { checkLogFile, openLog, reconfigureLog } from './open-log.ts';
import { bindPorts } from './ports.ts';
import { Reloader } from './reload.ts';
import { DEFAULT_SETTINGS, type Listening, type Settings, type SystemHooks } from './settings.ts';
import { snapshotOf, Watcher } from './watcher.ts';
import { ProcessPool } from './workers/process-pool.ts';
import { type Deployment, networkOf } from './workers/runtime.ts';
import { inProcessPool, type WorkerPool } from './workers/worker-pool.ts';

export function urlOf({ host, port, secure }: Listening): string {
  return `${secure ? 'https' : 'http'}://${hostAndPort(host, port)}`;
}

/** A running dispatchd, as its primary process sees it. */
export class Server implements AdminContext {
  listening: readonly Listening[] = [];
  adminListening: Listening | undefined;
  readonly logger: Logger;
  readonly docroots: Docroots;
  private readonly coordinator: CacheCoordinator;
  private readonly invalidation: InvalidationTracker;
  private readonly cdns: Cdns;
  private readonly workers: WorkerPool;
  private readonly clock: Clock;
  private readonly certificateLoader: CertificateLoader;
  private readonly admin: Admin | undefined;
  private readonly watcher: Watcher | undefined;
  private fleet: Fleet | undefined;
  private maps: ManagedMaps | undefined;
  private readonly startedAt: number;
  /** Undefined until the workers have started. */
  private reloader: Reloader | undefined;
  /** The start, each reload and the stop run one after another, by chaining on this promise. */
  private lastChange: Promise<unknown> = Promise.resolve();
  private stopping: Promise<void> | undefined;

  /** Throws one clear line if the log cannot be opened. */
  constructor(
    public configuration: CompiledConfiguration,
    private readonly settings: Settings,
    private readonly hooks: SystemHooks,
  ) {
    const { clock } = hooks;
    this.clock = clock;
    this.startedAt = clock.now();
    this.logger = openLog(configuration, settings, hooks);
    const [cacheClock, trash] = [new CacheClock(clock), new Trash(this.logger.notify)];
    this.docroots = new Docroots(clock, cacheClock, trash, this.logger.notify, settings.admin !== undefined);
    this.certificateLoader = new CertificateLoader(settings.certificateFiles, this.logger.notify, clock);
    this.cdns = new Cdns(clock, this.logger.notify);
    this.coordinator = new CacheCoordinator(clock, cacheClock, trash, {
      onFlushAccepted: (plan, done) => this.cdns.flushed(plan, done),
      purge: (farm, keys) => this.cdns.purge(farm, keys),
      stored: (file) => this.docroots.stored(file),
      share: async (fleetFlush) => {
        this.maps?.onFlush(fleetFlush.order);
        return (await this.fleet?.share(fleetFlush)) ?? true;
      },
    });
    this.invalidation = new InvalidationTracker({
      clock,
      notify: this.logger.notify,
      flush: (plan) => this.coordinator.flush(plan),
      purgeCdns: (farm) => this.cdns.purgeAll(farm),
    });
    const shared = {
      coordinator: this.coordinator,
      permits: new PermitPool(settings.renderLimit, settings.workers),
      onLastReport: (report: Report) => this.admin?.takeLastReport(report),
    };
    this.workers =
      settings.workers > 1 || settings.alwaysForks
        ? new ProcessPool(settings, this.logger.notify, shared, () => this.admin?.countRefusedConnection())
        : inProcessPool(settings, hooks, this.logger, shared);
    this.admin = settings.admin && new Admin(this, clock);
    this.watcher = settings.watch ? new Watcher(clock, () => void this.reload()) : undefined;
  }

  /** Rejects with one clear line if it cannot start. */
  static async start(
    configuration: CompiledConfiguration,
    settings: Partial<Settings> = {},
    hooks: SystemHooks = { clock: systemClock },
  ): Promise<Server> {
    const server = new Server(configuration, { ...DEFAULT_SETTINGS, ...settings }, hooks);
    await server.open();
    return server;
  }

  async open(): Promise<void> {
    const opening = this.listen();
    this.lastChange = opening.catch(() => {});
    try {
      await opening;
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  /** Reads the configuration again. False if that has errors, which are logged; the old one then goes on. */
  reload(): Promise<boolean> {
    const reloading = this.lastChange.then(() => !this.stopping && (this.reloader?.reload() ?? false));
    this.lastChange = reloading;
    return reloading;
  }

  /** Lets go of log files that have been rotated. */
  reopenLogs(): void {
    this.logger.reopen();
    this.workers.reopenLogs();
  }

  /** Drains for `--drain`, stops accepting, and lets requests in flight finish. */
  stop(): Promise<void> {
    // The start may be waiting for a map.
    this.maps?.stop();
    this.stopping ??= this.lastChange.then(() => this.close());
    return this.stopping;
  }

  state(): ServerState {
    const { startedAt, reloader } = this;
    const ready = this.listening.length > 0 && !this.stopping && this.workers.isServing();
    return {
      ready,
      startedAt,
      reloads: reloader?.counts ?? { succeeded: 0, failed: 0 },
      lastReload: reloader?.lastReload,
      cdns: this.cdns.states(),
      workerRestarts: this.workers.restarts,
      docroots: this.docroots.states(),
      memoryLimitBytes: this.settings.memoryBytes,
      fleetConnected: this.fleet?.isConnected,
    };
  }

  reports(filters: readonly TailFilter[]): Promise<Report | undefined>[] {
    return this.workers.reports(filters);
  }

  private async listen(): Promise<void> {
    const { configuration, settings, logger, invalidation } = this;
    this.docroots.prepare(farmsOf(configuration));
    const changes = invalidation.changesAtStart(farmsOf(configuration));
    if (settings.admin) this.adminListening = await this.admin?.listen(settings.admin);
    if (settings.fleet !== undefined) await this.joinFleet(settings.fleet);
    this.warnOfSettings(configuration);
    // Taken before the certificates are read, so that `--watch` misses no change in between.
    const certificateFiles = this.watcher ? [snapshotOf(this.certificateLoader.pathsOf(configuration))] : [];
    const deployment = { configuration, certificates: this.certificateLoader.load(configuration) };
    await this.followMaps(deployment).ready();
    if (this.stopping) return;
    const ports = await bindPorts(settings);
    this.cdns.configure(farmsOf(configuration));
    // Not before the ports are ours, since another server may still be running on them with these docroots.
    await invalidation.adopt(farmsOf(configuration), changes);
    this.fleet?.beginServing();
    await this.workers.start(deployment, ports);
    this.reloader = this.createReloader(deployment);
    this.listening = ports.map(({ listening }) => listening);
    this.docroots.configure(farmsOf(configuration));
    await this.watcher?.follow(configuration.source.snapshot, ...certificateFiles);
    const name = configuration.dispatchers[0]?.name;
    const admin = this.adminListening ? `; admin on ${urlOf(this.adminListening)}` : '';
    logger.announce(
      `dispatchd${name ? ` "${name}"` : ''} listening on ${this.listening.map(urlOf).join(', ')}${admin}`,
    );
  }

  private createReloader(deployment: Deployment): Reloader {
    return new Reloader(deployment, {
      clock: this.clock,
      logger: this.logger,
      docroots: this.docroots,
      coordinator: this.coordinator,
      invalidation: this.invalidation,
      cdns: this.cdns,
      workers: this.workers,
      certificateLoader: this.certificateLoader,
      watcher: this.watcher,
      fleet: this.fleet,
      checkLogFile: (next) => checkLogFile(this.configuration, next, this.settings),
      onDeployed: (deployed) => {
        reconfigureLog(this.logger, deployed.configuration, this.settings);
        this.configuration = deployed.configuration;
        this.followMaps(deployed);
      },
    });
  }

  private followMaps(deployment: Deployment): ManagedMaps {
    this.maps?.stop();
    this.maps = new ManagedMaps(
      deployment.configuration,
      networkOf(deployment, this.settings, this.hooks),
      this.logger.notify,
    );
    if (this.stopping) this.maps.stop();
    return this.maps;
  }

  /** Before any worker serves, so that none serves what was flushed while this node was away. */
  private async joinFleet(url: string): Promise<void> {
    const { Fleet } = await import('../fleet/fleet.ts');
    this.fleet = new Fleet(url, {
      notify: this.logger.notify,
      flush: (plan) => {
        this.invalidation.beforeFleetFlush();
        return this.coordinator.flush(plan);
      },
      purgeCdns: (plan) => this.cdns.flushed(plan),
      onApplied: ({ farm, order }, result) => {
        const event = { ...order, ...result, farm, client: 'the fleet' };
        this.maps?.onFlush(order);
        this.logger.logFlush(event);
        this.admin?.countFlush(event);
      },
    });
    // The flushes that are replayed are purged too.
    this.cdns.configure(farmsOf(this.configuration));
    await this.fleet.start(farmsOf(this.configuration));
  }

  private warnOfSettings({ site }: CompiledConfiguration): void {
    const { maxConnections = 0, workers, trustedProxies, certificateFiles } = this.settings;
    const { notify } = this.logger;
    const most = descriptorBudget(descriptorLimit()).connections * workers;
    if (maxConnections > most)
      notify('warn', `--max-connections is lowered to ${most}; raise the limit on open files to allow more`);
    if (certificateFiles.renderKey !== undefined && certificateFiles.renderCert === undefined)
      notify('warn', '--render-key has no effect without --render-cert');
    const scopes = site ? [site.hosts.main, ...site.hosts.virtual].map(({ scope }) => scope) : [];
    if (trustedProxies.length === 0 && scopes.some((scope) => scope.get(USES_PROXY_PROTOCOL) && !listsProxies(scope))) {
      notify(
        'warn',
        'RemoteIPProxyProtocol is on, but no peer may send the header: name the load balancer with --trusted-proxy',
      );
    }
  }

  private async close(): Promise<void> {
    const { drainMs } = this.settings.timeouts;
    if (drainMs > 0 && this.listening.length > 0) {
      this.workers.drain();
      this.logger.announce(`draining for ${drainMs / 1000} s before the stop`);
      await sleep(this.clock, drainMs);
    }
    this.docroots.stop();
    await this.watcher?.close();
    await this.workers.stop();
    await this.fleet?.stop();
    await this.cdns.stop();
    this.docroots.close();
    this.invalidation.stop();
    this.admin?.close();
    await this.logger.sink.close();
  }
}

/** Loads and starts. Rejects with the configuration's first error, if it has one. */
export async function startFromFile(
  path: string,
  options: LoaderOptions,
  settings: Partial<Settings>,
): Promise<Server> {
  const { configuration, diagnostics } = load(path, options);
  if (configuration) return Server.start(configuration, settings);
  const first = diagnostics.find(({ severity }) => severity === 'error');
  throw new Error(`${first?.file}:${first?.line}:${first?.column}: ${first?.message}`);
}
