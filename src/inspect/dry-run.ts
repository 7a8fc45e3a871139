import { cachedFiles } from '../cache/census.ts';
import { readSidecar } from '../cache/entry.ts';
import { findDoomed, findStatfiles } from '../cache/flush-disk.ts';
import { deletes, parseOrder, planFlush } from '../cache/flush-plan.ts';
import { isSidecar, isWithin } from '../cache/slot.ts';
import type { TagFlush } from '../cache/tags.ts';
import { nameOf } from '../config/any/model.ts';
import { judgeLine } from '../farm/cacheable.ts';
import { chooseFarm } from '../farm/choose.ts';
import { textToBytes } from '../http/escape.ts';
import { canonicalize } from '../http/url.ts';
import type { Configuration } from '../load/load.ts';
import { locate, type Question } from './locate.ts';

export interface DryRun {
  readonly farm: string;
  /** A folder ends in a slash, and goes with all that is in it. Sidecars go with their files. */
  readonly deleted: readonly string[];
  readonly touched: readonly string[];
  /** Served on until they have been fetched again. */
  readonly kept: readonly string[];
  /** Files that go stale by a tag. */
  readonly outdated: readonly string[];
}

/** A real flush needs no such search. */
async function findTagged({ docroot, tags, below }: TagFlush): Promise<string[]> {
  const isFlushed = (tag: string): boolean =>
    tags.some((flushed) => tag === flushed || (below && (flushed === '/' || isWithin(flushed, tag))));
  const files: string[] = [];
  for await (const { file } of cachedFiles(docroot, [])) {
    const sidecar = readSidecar(file);
    if (typeof sidecar === 'object' && sidecar.tags.some(isFlushed)) files.push(file);
  }
  return files;
}

/** What a flush request would do to the disk as it stands. It sends nothing and changes nothing. Throws if it would be refused. */
export async function dryRun(
  configuration: Configuration,
  flush: Question,
  refetch: readonly string[],
): Promise<DryRun> {
  const located = await locate(configuration, flush, Date.now());
  if ('problem' in located) throw new Error(located.problem);
  if (located.destination.kind !== 'farm')
    throw new Error(`a flush to ${flush.url} would not reach a farm; dispatchd explain says why`);
  const { config, request } = located.destination;
  const { headers } = request;
  const order = parseOrder(
    headers.get('cq-action') ?? '',
    headers.get('cq-handle') ?? '',
    headers.get('cq-action-scope'),
  );
  if ('problem' in order) throw new Error(order.problem);
  const { farm } = chooseFarm(config, request);
  const spared = refetch.flatMap((path) => {
    const url = canonicalize(textToBytes(path));
    const caching = 'problem' in url ? undefined : judgeLine(farm.cache, { method: 'GET', protocol: 'HTTP/1.1', url });
    return caching?.cacheable ? [caching.slot.file] : [];
  });
  const plan = planFlush(
    farm.cache,
    order,
    spared,
    configuration.dispatchers.flatMap(({ farms }) => farms.map(({ cache }) => cache)),
  );
  const tagged = await Promise.all((plan?.tags ?? []).filter(({ inUse }) => inUse).map(findTagged));
  const doomed = plan ? await findDoomed(plan) : [];
  return {
    farm: nameOf(farm),
    deleted: doomed.filter(({ path }) => !isSidecar(path)).map(({ path, isFolder }) => (isFolder ? `${path}/` : path)),
    touched: plan ? findStatfiles(plan) : [],
    kept: plan?.spared ?? [],
    outdated: [...new Set(tagged.flat())].filter((file) => plan && !deletes(plan, file)).sort(),
  };
}
