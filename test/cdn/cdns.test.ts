import { readdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { planOutdateAll } from '../../src/cache/flush/plan.ts';
import { Cdns } from '../../src/cdn/cdns.ts';
import { FakeClock } from '../support/clock.ts';
import { gate, until } from '../support/http.ts';
import { loadText } from '../support/scene.ts';

/** Farms of one name, each in a docroot of its own. The clock stands still, so no purge is sent. */
function farmsWith(...cdnPaths: string[]) {
  const farms = cdnPaths.map(
    (path) =>
      `/site { /renders { /r { /hostname "127.0.0.1" /port "1" } }
        /cache { /docroot "${path}" /cdn { /edge { /type "purge" /url "http://127.0.0.1:1/${path}" } } } }`,
  );
  return loadText(`/farms { ${farms.join(' ')} }`).configuration.dispatchers[0].farms;
}

function configured(farms) {
  const cdns = new Cdns(new FakeClock(), () => {});
  onTestFinished(() => cdns.stop());
  cdns.configure(farms);
  return { cdns, queued: () => cdns.states().map(({ queued }) => queued) };
}

test('a flush that is under way when its docroot moves is still purged', async () => {
  const farms = farmsWith('a');
  const { cdns, queued } = configured(farms);
  const done = gate();
  const flushed = cdns.flushed(planOutdateAll(farms[0].cache.docroot), done.opened);
  cdns.configure(farmsWith('a'));
  expect(queued()).toEqual([0]);
  done.open();
  await flushed;
  expect(queued()).toEqual([1]);
});

test('of two farms with one name, each keeps its own purges when both move, and leaves none behind', async () => {
  const farms = farmsWith('a', 'b');
  const { cdns, queued } = configured(farms);
  const { docroot } = farms[1].cache;
  await cdns.flushed(planOutdateAll(docroot));
  cdns.configure(farmsWith('a', 'b'));
  expect(queued()).toEqual([0, 1]);
  await until(() => readdirSync(`${docroot}/.dispatchd/cdn-1`).length === 0);
});

test('a flush that is under way reaches a CDN whose URL changes, while another stays at the old one', async () => {
  const [farm] = farmsWith('a');
  const [edge] = farm.cache.cdn;
  const withCdns = (...cdn) => [{ ...farm, cache: { ...farm.cache, cdn } }];
  const { cdns, queued } = configured(withCdns(edge, edge));
  const done = gate();
  const flushed = cdns.flushed(planOutdateAll(farm.cache.docroot), done.opened);
  cdns.configure(withCdns({ ...edge, url: 'http://127.0.0.1:1/new' }, edge));
  done.open();
  await flushed;
  expect(queued()).toEqual([1, 1]);
});
