// Brings a running server in line with its configuration files, or leaves it as it is if they cannot be used.

import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { CacheCoordinator } from '../cache/coordinator.ts';
import type { Cdns } from '../cdn/cdns.ts';
import type { Fleet } from '../fleet/fleet.ts';
import { type CompiledConfiguration, farmsOf, load, unaccepted } from '../load/load.ts';
import type { Logger } from '../observe/log.ts';
import type { ServerState } from '../observe/server-stats.ts';
import type { CertificateLoader, Certificates } from './certificates.ts';
import type { Docroots } from './docroots.ts';
import type { InvalidationChanges, StaleDocroot } from './invalidation/changes.ts';
import type { InvalidationTracker } from './invalidation/tracker.ts';
import { reloadWarnings } from './reload-warnings.ts';
import { snapshotOf, type Watcher } from './watcher.ts';
import type { Deployment } from './workers/runtime.ts';
import type { WorkerPool } from './workers/worker-pool.ts';

/** The parts of the primary that depend on the configuration. */
export interface ReloadContext {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly docroots: Docroots;
  readonly coordinator: CacheCoordinator;
  readonly invalidation: InvalidationTracker;
  readonly cdns: Cdns;
  readonly workers: WorkerPool;
  readonly certificateLoader: CertificateLoader;
  readonly watcher: Watcher | undefined;
  readonly fleet: Fleet | undefined;
  /** Throws if that configuration's log cannot be opened. */
  checkLogFile(configuration: CompiledConfiguration): void;
  /** Called once all workers run a new configuration, or the old one with renewed certificates. */
  onDeployed(deployment: Deployment): void;
}

/** Its caller must let one reload end before the next begins. */
export class Reloader {
  readonly counts = { succeeded: 0, failed: 0 };
  lastReload: ServerState['lastReload'];
  private configuration: CompiledConfiguration;
  private certificates: Certificates;

  constructor(
    { configuration, certificates }: Deployment,
    private readonly context: ReloadContext,
  ) {
    this.configuration = configuration;
    this.certificates = certificates;
  }

  /** False if the old configuration goes on. The cause is then logged. */
  async reload(): Promise<boolean> {
    const { clock, logger, invalidation, certificateLoader, watcher } = this.context;
    const { path, options } = this.configuration.source;
    const { configuration, diagnostics, source, accepted } = load(path, options);
    for (const { severity, file, line, column, message, fix } of unaccepted(diagnostics, accepted)) {
      const text = `${file}:${line}:${column}: ${message}${fix ? `. ${fix}` : ''}`;
      if (severity !== 'note') logger.notify(severity === 'error' ? 'error' : 'warn', text);
    }
    let outdatedInUse: readonly StaleDocroot[] = [];
    try {
      await watcher?.follow(
        source.snapshot,
        snapshotOf(certificateLoader.pathsOf(configuration ?? this.configuration)),
      );
      if (!configuration) throw new Error('it has errors');
      const { changes, certificates } = await this.prepare(configuration);
      // Making a docroot in use stale causes misses, so it comes after the other steps that can fail.
      outdatedInUse = changes.staleInUse;
      await invalidation.outdateOrThrow(changes.staleInUse);
      const warnings = reloadWarnings(farmsOf(this.configuration), farmsOf(configuration));
      await this.swap({ configuration, certificates }, changes);
      for (const warning of warnings) logger.notify('warn', warning);
      this.counts.succeeded++;
      this.lastReload = { at: clock.now(), problem: undefined };
      logger.announce('the configuration has been reloaded');
      return true;
    } catch (error) {
      await this.renewCertificates().catch((problem) =>
        logger.notify('error', `the certificates were not renewed: ${describeError(problem)}`),
      );
      invalidation.report(outdatedInUse);
      // If the files are valid, the failure came from elsewhere, such as the disk, and the watcher will not see it mended.
      // So it tries again later, unless each try would make the running cache stale.
      if (configuration && outdatedInUse.length === 0) watcher?.retryLater();
      await this.undoPreparation();
      this.counts.failed++;
      const first = diagnostics.find(({ severity }) => severity === 'error');
      const problem = first ? `${first.file}:${first.line}: ${first.message}` : describeError(error);
      this.lastReload = { at: clock.now(), problem };
      logger.notify('error', `the configuration was not reloaded, and the old one goes on: ${describeError(error)}`);
      return false;
    }
  }

  /** The steps that visitors do not notice. The docroots that it outdates are not in use yet. */
  private async prepare(
    configuration: CompiledConfiguration,
  ): Promise<{ readonly changes: InvalidationChanges; readonly certificates: Certificates }> {
    const { docroots, coordinator, invalidation, fleet, certificateLoader, cdns } = this.context;
    const farms = farmsOf(configuration);
    this.context.checkLogFile(configuration);
    docroots.prepare(farms);
    coordinator.shareCacheClock();
    const changes = invalidation.changesAtReload(farms);
    await invalidation.outdateOrThrow(changes.staleNew);
    // Until the workers have swapped, the fleet's flushes apply to the docroots of both configurations.
    await fleet?.adopt([...farms, ...farmsOf(this.configuration)]);
    const certificates = certificateLoader.load(configuration, this.certificates);
    cdns.add(farms);
    return { changes, certificates };
  }

  private async swap(deployment: Deployment, changes: InvalidationChanges): Promise<void> {
    const { docroots, coordinator, invalidation, fleet, cdns, workers } = this.context;
    const farms = farmsOf(deployment.configuration);
    // Workers swap one by one. None may store a protected page while another would still serve it to anyone.
    await coordinator.whilePaused(changes.paused, async () => {
      await workers.reload(deployment);
      this.certificates = deployment.certificates;
      // This makes the docroots stale again, since a worker may have stored or flushed by the old settings until now.
      await invalidation.adopt(farms, changes);
    });
    await fleet?.adopt(farms);
    this.configuration = deployment.configuration;
    this.context.onDeployed(deployment);
    cdns.configure(farms);
    docroots.configure(farms);
  }

  /** Takes back what `prepare` has told the fleet and the CDNs. */
  private async undoPreparation(): Promise<void> {
    const { fleet, cdns } = this.context;
    await fleet?.adopt(farmsOf(this.configuration));
    cdns.configure(farmsOf(this.configuration));
  }

  /** Renews the running configuration's certificates when the new configuration cannot be used, so that none expires. */
  private async renewCertificates(): Promise<void> {
    const { logger, certificateLoader, workers } = this.context;
    const { configuration } = this;
    const certificates = certificateLoader.renew(configuration, this.certificates);
    if (!certificates) return;
    await workers.reload({ configuration, certificates });
    this.certificates = certificates;
    this.context.onDeployed({ configuration, certificates });
    logger.announce('the reload has failed, but certificates that had changed have been renewed');
  }
}
