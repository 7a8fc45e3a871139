import { systemClock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import { Hub } from '../cache/hub.ts';
import type { FarmConfig } from '../config/any/model.ts';
import type { Fleet } from '../fleet/fleet.ts';
import { hostAndPort } from '../http/address.ts';
import { type Configuration, type LoadOptions, load } from '../load/load.ts';
import type { Logger } from '../observe/log.ts';
import type { ServerState } from '../observe/observatory.ts';
import type { Report } from '../observe/tally.ts';
import { Admin, type AdminHost } from './admin.ts';
import { ClusterCrew } from './cluster-crew.ts';
import { type Crew, soloCrew } from './crew.ts';
import { Docroots } from './docroots.ts';
import { openLog } from './open-log.ts';
import { DEFAULT_SETTINGS, type Listening, type Settings, type Surroundings } from './settings.ts';
import { Watcher } from './watcher.ts';

export function urlOf({ host, port, secure }: Listening): string {
  return `${secure ? 'https' : 'http'}://${hostAndPort(host, port)}`;
}

const farmsOf = ({ dispatchers }: Configuration): FarmConfig[] => dispatchers.flatMap(({ farms }) => farms);

/** A running dispatchd, as its primary process sees it. */
export class Server implements AdminHost {
  listening: readonly Listening[] = [];
  adminListening: Listening | undefined;
  readonly logger: Logger;
  readonly docroots: Docroots;
  private readonly hub: Hub;
  private readonly crew: Crew;
  private readonly admin: Admin | undefined;
  private readonly watcher: Watcher | undefined;
  private fleet: Fleet | undefined;
  private readonly startedAt: number;
  private readonly reloads = { succeeded: 0, failed: 0 };
  /** Reloads take turns, after the start and before the stop. */
  private lastChange: Promise<unknown> = Promise.resolve();
  private stopping: Promise<void> | undefined;

  /** Throws one clear line if the log cannot be opened. */
  constructor(
    public configuration: Configuration,
    private readonly settings: Settings,
    surroundings: Surroundings,
  ) {
    const { clock } = surroundings;
    this.startedAt = clock.now();
    this.logger = openLog(configuration, settings, surroundings);
    this.docroots = new Docroots(clock, settings.admin !== undefined);
    this.hub = new Hub(clock, {
      stored: (docroot, bytes) => this.docroots.stored(docroot, bytes),
      share: async (announcement) => (await this.fleet?.share(announcement)) ?? true,
    });
    this.crew =
      settings.workers > 1
        ? new ClusterCrew(settings, this.logger.notify, this.hub)
        : soloCrew(settings, surroundings, this.logger, this.hub);
    this.admin = settings.admin && new Admin(this, clock);
    this.watcher = settings.watch ? new Watcher(clock, () => void this.reload()) : undefined;
  }

  /** Rejects with one clear line if it cannot start. */
  static async start(
    configuration: Configuration,
    settings: Partial<Settings> = {},
    surroundings: Surroundings = { clock: systemClock },
  ): Promise<Server> {
    const server = new Server(configuration, { ...DEFAULT_SETTINGS, ...settings }, surroundings);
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
    const reloading = this.lastChange.then(() => !this.stopping && this.swap());
    this.lastChange = reloading;
    return reloading;
  }

  /** Lets go of log files that have been rotated. */
  reopenLogs(): void {
    this.logger.reopen();
    this.crew.reopenLogs();
  }

  /** Stops accepting, and lets requests in flight finish. */
  stop(): Promise<void> {
    this.stopping ??= this.lastChange.then(() => this.close());
    return this.stopping;
  }

  state(): ServerState {
    const { startedAt, reloads } = this;
    const ready = this.listening.length > 0 && !this.stopping && this.crew.isServing();
    return {
      ready,
      startedAt,
      reloads,
      docroots: this.docroots.states(),
      memoryLimitBytes: this.settings.memoryBytes,
      fleetConnected: this.fleet?.isConnected,
    };
  }

  reports(): Promise<Report | undefined>[] {
    return this.crew.reports();
  }

  private async listen(): Promise<void> {
    const { configuration, settings, logger } = this;
    this.docroots.prepare(farmsOf(configuration), logger.notify);
    if (settings.admin) this.adminListening = await this.admin?.listen(settings.admin);
    if (settings.fleet !== undefined) await this.joinFleet(settings.fleet);
    this.listening = await this.crew.start(configuration);
    this.docroots.configure(farmsOf(configuration));
    await this.watcher?.follow(configuration.origin.snapshot);
    const name = configuration.dispatchers[0]?.name;
    const admin = this.adminListening ? `; admin on ${urlOf(this.adminListening)}` : '';
    logger.announce(
      `dispatchd${name ? ` "${name}"` : ''} listening on ${this.listening.map(urlOf).join(', ')}${admin}`,
    );
  }

  /** Before any worker serves, so that none serves what was flushed while this node was away. */
  private async joinFleet(url: string): Promise<void> {
    const { Fleet } = await import('../fleet/fleet.ts');
    this.fleet = new Fleet(url, {
      notify: this.logger.notify,
      flush: (plan) => this.hub.flush(plan),
      onApplied: ({ farm, order }, result) => {
        const event = { ...order, ...result, farm, client: 'the fleet' };
        this.logger.flush(event);
        this.admin?.countFlush(event);
      },
    });
    await this.fleet.start(farmsOf(this.configuration));
  }

  private async swap(): Promise<boolean> {
    const { notify } = this.logger;
    const { configuration, diagnostics, origin } = load(
      this.configuration.origin.path,
      this.configuration.origin.options,
    );
    for (const { severity, file, line, column, message } of diagnostics) {
      if (severity !== 'note') notify(severity === 'error' ? 'error' : 'warn', `${file}:${line}:${column}: ${message}`);
    }
    try {
      await this.watcher?.follow(origin.snapshot);
      if (!configuration) throw new Error('it has errors');
      this.docroots.prepare(farmsOf(configuration), notify);
      // Until the workers have swapped, the fleet's flushes apply to the docroots of both configurations.
      await this.fleet?.adopt([configuration, this.configuration].flatMap(farmsOf));
      await this.crew.reload(configuration, this.configuration);
      await this.fleet?.adopt(farmsOf(configuration));
      this.configuration = configuration;
      this.docroots.configure(farmsOf(configuration));
      this.reloads.succeeded++;
      this.logger.announce('the configuration has been reloaded');
      return true;
    } catch (error) {
      this.reloads.failed++;
      notify('error', `the configuration was not reloaded, and the old one goes on: ${describeError(error)}`);
      return false;
    }
  }

  private async close(): Promise<void> {
    this.docroots.stop();
    await this.watcher?.close();
    await this.crew.stop();
    await this.fleet?.stop();
    this.admin?.close();
    await this.logger.sink.close();
  }
}

/** Loads and starts. Rejects with the configuration's first error, if it has one. */
export async function startFromFile(path: string, options: LoadOptions, settings: Partial<Settings>): Promise<Server> {
  const { configuration, diagnostics } = load(path, options);
  if (configuration) return Server.start(configuration, settings);
  const first = diagnostics.find(({ severity }) => severity === 'error');
  throw new Error(`${first?.file}:${first?.line}:${first?.column}: ${first?.message}`);
}
