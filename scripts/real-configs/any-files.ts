import assert from 'node:assert/strict';
import { join } from 'node:path';
import type { Diagnostic } from '../../src/config/diagnostics.ts';
import { type Loaded, type LoaderOptions, load } from '../../src/load/load.ts';
import { withSite } from './harness.ts';

function plausibleValue(name: string): string {
  if (/HOST|_IP$/.test(name)) return '127.0.0.1';
  if (/DOCROOT/.test(name)) return `/var/www/${name.toLowerCase()}`;
  return /FILTER|RULE/.test(name) ? 'deny' : '1';
}

/** Loads once to learn which variables are wanted, and again with all of them set. */
function loadWithVariables(path: string): Loaded {
  const unset = load(path, { environment: {} }).diagnostics.filter(({ code }) => code === 'variable-unset');
  const names = unset.map(({ message }) => message.replace(/ .*/, ''));
  return load(path, { environment: Object.fromEntries(names.map((name) => [name, plausibleValue(name)])) });
}

/** Holds a dispatcher.any to what SOURCES.tsv says of it. */
export function checkExpectation(path: string, expectation: string): void {
  const { configuration, diagnostics } = loadWithVariables(path);
  const has = (code: string, more: (found: Diagnostic) => boolean): void =>
    assert.ok(
      diagnostics.some((found) => found.code === code && more(found)),
      `no fitting ${code}`,
    );
  if (expectation === 'refused, with the place of the open brace') {
    assert.equal(configuration, undefined);
    // The file has one "}" too many. That is the error's place, and its fix names the open brace that was closed early.
    has(
      'brace-unopened',
      ({ source, column, fix }) => source[column - 1] === '}' && /the "{" on line \d+/.test(fix ?? ''),
    );
    return;
  }
  assert.deepEqual(
    diagnostics.filter(({ severity }) => severity === 'error'),
    [],
  );
  const misplaced = /^loads; warns of rule (\S+) standing outside/.exec(expectation)?.[1];
  if (misplaced) has('property-misplaced', ({ message }) => message.startsWith(misplaced));
  else if (expectation === 'loads; warns of a regex written in double quotes')
    has('regex-in-double-quotes', () => true);
  else assert.equal(expectation, 'loads once its variables are set', 'this script does not know that expectation');
}

export function checkMainJob(folder: string): Promise<void> {
  const options = (port: number, scratch: string): LoaderOptions => ({
    environment: { AEM_HOST: '127.0.0.1', AEM_IP: '127.0.0.1', AEM_PORT: `${port}`, DOCROOT: scratch },
  });
  return withSite(join(folder, 'wknd-cloud/conf.dispatcher.d/dispatcher.any'), options, async (site) => {
    const page = '/content/wknd/us/en.html';
    assert.equal((await site.get(page)).text, `${page} v1`);
    site.version = 2;
    assert.equal((await site.get(page)).text, `${page} v1`);
    assert.equal((await site.get('/system/console')).status, 404);
    assert.equal((await site.flush('/content/wknd/us/en')).status, 200);
    assert.equal((await site.get(page)).text, `${page} v2`);
    assert.deepEqual(site.rendered, [page, page]);
  });
}
