import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FakeClock } from '../support/clock.ts';
import { cluster } from '../support/cluster.ts';
import { fuzzRuns } from '../support/fuzz.ts';
import { gate, startRender } from '../support/http.ts';
import { anyText, loadText } from '../support/scene.ts';

const TTL_MS = 20_000;
const PAGES = [
  { url: '/x/a.html', handle: '/x/a' },
  { url: '/x/a.html?k=1', handle: '/x/a' },
  { url: '/x/a.html/suffix.html', handle: '/x/a' },
  { url: `/x/a.${'long'.repeat(70)}.html`, handle: '/x/a' },
  { url: '/x/a/deep.css', handle: '/x/a/deep', isAsset: true },
  { url: '/x/i.png', handle: '/x/i.png', isAsset: true },
  { url: '/x/i.png/_jcr_content/small.png', handle: '/x/i.png', isAsset: true },
  { url: '/x/ttl.css', handle: '/x/ttl', isAsset: true, expires: true },
  { url: '/y/b.html', handle: '/y/b' },
  { url: '/y/tagged.html', handle: '/y/tagged', tag: '/x/part/one' },
];
const HANDLES = ['/x/a', '/x', '/x/i.png', '/y/b', '/y/tagged', '/x/part', '/x/part/one', '/z'];
const isBelow = (handle: string, path: string) => path === handle || path.startsWith(`${handle}/`);

/** What may be served, worked out from the documented rules alone. Each answer of the render is one copy. */
class Model {
  copies = [];

  constructor(readonly windowMs: { grace: number; revalidate: number }) {}

  flush(handle: string, action: string, resourceOnly: boolean, now: number) {
    const reaches = (path: string) => (action === 'Activate' ? path === handle : isBelow(handle, path));
    for (const copy of this.copies) {
      const { page } = copy;
      if (reaches(page.handle)) copy.isDeleted = true;
      else if (page.tag) copy.flushedAt ??= reaches(page.tag) ? now : undefined;
      else if (!page.isAsset && !resourceOnly && handle.slice(0, 2) === page.handle.slice(0, 2)) {
        copy.flushedAt ??= now;
        copy.statfileAt = now;
      }
    }
  }

  verdict({ page, isDeleted, isArriving, fetchedAt, flushedAt, statfileAt }, now: number) {
    if (isDeleted) return 'outdated';
    const expiredAt = page.expires && !isArriving && now >= fetchedAt + TTL_MS ? fetchedAt + TTL_MS : undefined;
    const staleAt = flushedAt ?? expiredAt;
    if (staleAt === undefined) return 'fresh';
    const { grace, revalidate } = this.windowMs;
    return now < staleAt + revalidate || now < statfileAt + grace ? 'tolerated' : 'outdated';
  }
}

const worker = fc.constantFrom(0, 1);
const page = fc.constantFrom(...PAGES);
const step = fc.oneof(
  { weight: 12, arbitrary: fc.record({ get: page, worker }) },
  { weight: 2, arbitrary: fc.record({ get: page, worker, isSlow: fc.constant(true) }) },
  { weight: 2, arbitrary: fc.constant({ finishSlow: true }) },
  {
    weight: 4,
    arbitrary: fc.record({
      flush: fc.constantFrom(...HANDLES),
      action: fc.constantFrom('Activate', 'Activate', 'Delete'),
      resourceOnly: fc.boolean(),
      isFromAbove: fc.boolean(),
      worker,
    }),
  },
  { weight: 3, arbitrary: fc.record({ wait: fc.constantFrom(1, 900, 3000, 15_000) }) },
  { weight: 1, arbitrary: fc.record({ wait: fc.constantFrom(-500, -60_000) }) },
  { weight: 1, arbitrary: fc.record({ restart: fc.constantFrom(1, 1, -60_000) }) },
);

function configurationOf(port: number, { grace, revalidate, evicts }) {
  const cache = `/docroot "docroot/site" /statfileslevel "1" /enableTTL "1" /tagHeader "Surrogate-Key"
    /keyUrlParams { { /type "allow" /glob "k" } } /gracePeriod "${grace}" /staleWhileRevalidate "${revalidate}"
    ${evicts ? '/maxSize "48K"' : ''}`;
  const above = '/above { /virtualhosts { "above" } /cache { /docroot "docroot" } } }';
  return loadText(anyText({ ports: [port], cache }).replace(/\}\s*$/, above)).configuration;
}

test('fuzz: two workers serve only what the model allows, and keep all that it says is fresh', {
  timeout: 3_600_000,
}, async () => {
  const seen = new Set();
  const render = await startRender();
  const holds = async (options, steps) => {
    const [clock, configuration] = [new FakeClock(), configurationOf(render.port, options)];
    const model = new Model({ grace: options.grace * 1000, revalidate: options.revalidate * 1000 });
    let it = await cluster(configuration, clock);
    let slow;
    render.script = async ({ url }, response) => {
      const page = PAGES.find((each) => each.url === url);
      const copy = { page, fetchedAt: clock.monotonic(), isArriving: true };
      const number = model.copies.push(copy) - 1;
      if (slow?.page === page) {
        slow.arrived.open();
        await slow.finished.opened;
      }
      copy.isArriving = false;
      if (page.tag) response.setHeader('Surrogate-Key', page.tag);
      if (page.expires) response.setHeader('Cache-Control', 'max-age=20');
      return response.end(`${number}`);
    };

    const get = async (page, worker: number) => {
      const verdicts = model.copies.map((copy) => model.verdict(copy, clock.monotonic()));
      const isSlow = slow?.page === page;
      const isOwed = model.copies.some((copy, at) => copy.page === page && copy.isStored && verdicts[at] === 'fresh');
      const { text, info } = await it.workers[worker].get(page.url);
      const [copy, whenAsked = 'new'] = [model.copies[Number(text)], verdicts[Number(text)]];
      // A flush during a slow request starts a new grace period, in which anyone would get this copy.
      const verdict = whenAsked === 'outdated' ? model.verdict(copy, clock.monotonic()) : whenAsked;
      expect([copy?.page, verdict]).toEqual([page, expect.not.stringMatching('outdated')]);
      if (isOwed && !options.evicts) expect([page.url, info]).toEqual([page.url, expect.stringMatching(/^cached/)]);
      seen.add(isOwed && verdict === 'new' ? 'evicted' : verdict);
      copy.isStored ||= verdict === 'new' && !isSlow;
      if (info.includes('fetched again') && !isSlow) await get(page, worker);
    };
    const finishSlow = async () => {
      const { finished, visits = [] } = slow ?? {};
      slow = undefined;
      finished?.open();
      await Promise.all(visits);
    };

    try {
      for (const each of steps) {
        if (each.isSlow && !slow) {
          slow = { page: each.get, arrived: gate(), finished: gate(), visits: [] };
          slow.visits.push(get(each.get, each.worker));
          await Promise.race([slow.arrived.opened, slow.visits[0]]);
        } else if (each.get && each.get === slow?.page) {
          slow.visits.push(get(each.get, each.worker));
          // The visit must get its claim, a permit and a connection before the clock jumps, or it would time out. Each
          // round trip lets it take a step, and six leave a margin.
          for (let trip = 0; trip < 6; trip++) await it.workers[each.worker].flush('/', 'Test');
        } else if (each.get) await get(each.get, each.worker);
        else if (each.finishSlow) await finishSlow();
        else if (each.wait) clock.advance(each.wait);
        else if (each.restart) {
          await finishSlow();
          await it.stop();
          clock.advance(each.restart);
          it = await cluster(configuration, clock);
        } else {
          const headers = {
            ...(each.resourceOnly && { 'CQ-Action-Scope': 'ResourceOnly' }),
            Host: each.isFromAbove ? 'above' : 'a',
          };
          // What the render gives from now on is new, as in AEM, which publishes before it flushes.
          model.flush(each.flush, each.action, each.resourceOnly, clock.monotonic());
          const { status } = await it.workers[each.worker].flush(
            (each.isFromAbove ? '/site' : '') + each.flush,
            each.action,
            headers,
          );
          expect(status).toBe(200);
          clock.advance(1);
        }
      }
    } finally {
      await finishSlow().finally(() => it.stop());
    }
  };
  const options = fc.record({
    grace: fc.constantFrom(0, 0, 2),
    revalidate: fc.constantFrom(0, 0, 10),
    evicts: fc.constantFrom(false, false, true),
  });
  await fc.assert(fc.asyncProperty(options, fc.array(step, { minLength: 50, maxLength: 70 }), holds), {
    ...fuzzRuns(12, 50),
    endOnFailure: true,
  });
  expect([...seen].sort()).toEqual(['evicted', 'fresh', 'new', 'tolerated']);
});
