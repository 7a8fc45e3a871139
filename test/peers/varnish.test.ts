import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { writeFiles } from '../support/files.ts';
import { ask, freePort, until } from '../support/http.ts';
import { ADMIN, scene } from '../support/scene.ts';

const vcl = (port: number) => `vcl 4.1;
import xkey;
backend dispatchd { .host = "127.0.0.1"; .port = "${port}"; }
sub vcl_recv { if (req.method == "PURGE") { return (synth(200, xkey.purge(req.http.xkey))); } }
sub vcl_backend_response { set beresp.ttl = 1d; return (deliver); }
sub vcl_deliver { set resp.http.Hits = obj.hits; }`;

const PAGES = ['/content/a/en/one', '/content/a/en/two', '/content/a/de/one'];
const [IMAGE, FRAGMENT, NEW_PAGE] = ['/content/dam/a/image', '/xf/a/header', '/content/a/en/new'];
/** For each URL, the handles whose versions it shows. */
const SOURCES = {
  '/content/a/en/one.html': [PAGES[0], PAGES[1], FRAGMENT],
  '/content/a/en/two.print.html': [PAGES[1], FRAGMENT],
  '/content/a/en/two.html/suffix.json': [PAGES[1]],
  '/content/a/en/one/_jcr_content/logo.png': [PAGES[0]],
  '/content/a/de/one.html': [PAGES[2], FRAGMENT],
  '/content/a/de/tagged.html': [PAGES[0], IMAGE, FRAGMENT],
  '/content/a/de/list.html': [PAGES[0], PAGES[1], NEW_PAGE, FRAGMENT],
  [`${NEW_PAGE}.html`]: [NEW_PAGE],
  [`${IMAGE}.png`]: [IMAGE],
  '/sitemap.xml': PAGES,
};
const TAGS = { '/content/a/de/tagged.html': `${PAGES[0]} ${IMAGE}`, '/content/a/de/list.html': '/content/a/en/*' };
const OTHER_SITE = ['/content/b/en/one.html', '/content/b/en/logo.png'];

test.each(['', '/gracePeriod "2"', '/staleWhileRevalidate "5"', '/gracePeriod "2" /staleWhileRevalidate "5"'])(
  'after random publishes no outdated page is left in Varnish, with %j',
  async (staleness) => {
    const versions = {};
    const bodyOf = (url: string) => `${url} ${(SOURCES[url] ?? []).map((handle) => versions[handle] ?? 0)}`;
    const script = ({ url }, response) =>
      void response
        .writeHead(url === `${NEW_PAGE}.html` && !versions[NEW_PAGE] ? 404 : 200, TAGS[url] ? { Tags: TAGS[url] } : {})
        .end(bodyOf(url));
    const port = await freePort();
    const cache = `${staleness} /statfileslevel "3" /tagHeader "Tags" /statusTTL { /404 "3600" }
      /flushRules { /xf { /handle '/xf/([^/]+)/.*' /outdate "/content/$1" } /map { /handle "/content/a/*" /delete "/sitemap.xml" } }
      /cdn { /edge { /type "purge" /url "http://127.0.0.1:${port}/" /keyHeader "xkey" } }`;
    const it = await scene({ cache, script, settings: ADMIN });
    writeFiles(it.folder, { 'cdn.vcl': vcl(it.port) });
    const flags = `-F -j none -T none -a 127.0.0.1:${port} -n ${it.folder}/varnish -f ${it.folder}/cdn.vcl -s malloc,16m -p thread_pool_min=10`;
    const varnish = spawn('/usr/sbin/varnishd', flags.split(' '), { stdio: 'ignore' });
    const exited = once(varnish, 'exit');
    onTestFinished(async () => {
      varnish.kill();
      await exited;
    });
    await until(() => varnish.exitCode !== null || ask(port, OTHER_SITE[0]).catch(() => false));
    await ask(port, OTHER_SITE[1]);

    const urls = Object.keys(SOURCES);
    const step = fc.oneof(
      fc.record({
        publish: fc.constantFrom(...PAGES, IMAGE, FRAGMENT, NEW_PAGE),
        action: fc.constantFrom('Activate', 'Activate', 'Delete'),
      }),
      fc.record({ visit: fc.subarray(urls) }),
      fc.record({ wait: fc.constantFrom(300, 1100, 2500) }),
    );
    for (const steps of fc.sample(fc.array(step, { minLength: 4, maxLength: 12 }), { seed: 16, numRuns: 12 })) {
      for (const { publish, action, visit = [], wait = 0 } of steps) {
        if (publish) versions[publish] = (versions[publish] ?? 0) + 1;
        if (publish) await it.flush(publish, action);
        for (const url of visit) await ask(port, url);
        it.clock.advance(wait);
      }
      // Visitors go on coming until the last purge, and fill Varnish with whatever they are given.
      await until(async () => {
        it.clock.advance(700);
        for (const url of urls) await ask(port, url);
        return (await it.metric('cdn_queue_length')) === 0;
      });
      for (const url of urls) expect((await ask(port, url)).text, JSON.stringify(steps)).toBe(bodyOf(url));
    }
    for (const url of OTHER_SITE) expect(Number((await ask(port, url)).headers.hits), url).toBeGreaterThan(0);
  },
);
