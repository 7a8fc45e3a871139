import { CacheClock } from '../../src/cache/cache-clock.ts';
import { CacheCoordinator } from '../../src/cache/coordinator.ts';
import { Trash } from '../../src/cache/flush/trash.ts';
import { PermitPool } from '../../src/render/admission/permit-pool.ts';
import { CertificateLoader } from '../../src/server/certificates.ts';
import { Docroots } from '../../src/server/docroots.ts';
import { openLog } from '../../src/server/open-log.ts';
import { bindPorts } from '../../src/server/ports.ts';
import { DEFAULT_SETTINGS } from '../../src/server/settings.ts';
import { Worker } from '../../src/server/workers/worker.ts';
import { clientOf } from './scene.ts';

/** Messages are copied and delivered later, as between processes. */
const channel = (receive) => (message) => void setImmediate(receive, structuredClone(message));

/** A primary and two workers in this process, so that they can share a fake clock. Each worker has its own port. */
export async function cluster(configuration, clock) {
  const listen = [{ host: '127.0.0.1', port: 0 }];
  const settings = { ...DEFAULT_SETTINGS, workers: 2, listen, timeouts: { ...DEFAULT_SETTINGS.timeouts, stopMs: 200 } };
  const hooks = { clock, sink: { write() {}, reopen() {}, close: async () => {} } };
  const logger = openLog(configuration, settings, hooks);
  const [cacheClock, trash] = [new CacheClock(clock), new Trash(logger.notify)];
  const docroots = new Docroots(clock, cacheClock, trash, logger.notify, false);
  const coordinator = new CacheCoordinator(clock, cacheClock, trash, {
    stored: (file) => docroots.stored(file),
    onFlushAccepted() {},
    share: async () => true,
  });
  const permits = new PermitPool(settings.renderLimit, settings.workers);
  const { farms } = configuration.dispatchers[0];
  docroots.prepare(farms);
  docroots.configure(farms);

  const certificates = new CertificateLoader({}, logger.notify).load(configuration);
  const start = async () => {
    const link = {
      send: channel((message) => worker.cache.receive(message)),
      sendPermits: channel((message) => worker.admission.receive(message)),
      kill() {},
    };
    const worker = new Worker({ configuration, certificates }, settings, hooks, logger, {
      toCoordinator: channel((message) => coordinator.receive(link, message)),
      toPermitPool: channel((message) => permits.receive(link, message)),
    });
    coordinator.join(link);
    const [port] = await bindPorts(settings);
    await worker.acceptOn(port);
    return { ...clientOf(() => port.listening.port), stop: () => worker.stop() };
  };
  const workers = [await start(), await start()];
  return {
    workers,
    coordinator,
    addWorker: async () => workers[workers.push(await start()) - 1],
    async stop() {
      docroots.stop();
      for (const worker of workers) await worker.stop();
      docroots.close();
    },
  };
}
