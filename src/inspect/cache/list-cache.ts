// What is in the docroots, and whether each file would be served. It changes nothing.

import { type Dirent, existsSync, readdirSync } from 'node:fs';
import { type Clock, systemClock } from '../../base/clock.ts';
import { CacheClock } from '../../cache/cache-clock.ts';
import { resumeCacheClock } from '../../cache/clock-mark.ts';
import { holdsNothingCached } from '../../cache/eviction/walk.ts';
import { examine } from '../../cache/layout/disk.ts';
import { cacheName, isSidecar, isStatfileName, Slot } from '../../cache/layout/slot.ts';
import { readSidecar } from '../../cache/store/entry-file.ts';
import { entryOnDisk, Store } from '../../cache/store/store.ts';
import { VARY_FILE } from '../../cache/store/variants.ts';
import { nameOf } from '../../config/any/model.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import { decodeEscapes } from '../../http/escape.ts';
import { HeaderList } from '../../http/headers.ts';
import type { Reason } from '../../http/reasons.ts';
import { type CompiledConfiguration, farmsOf } from '../../load/load.ts';
import { compileGlob } from '../../pattern/glob.ts';
import { allows } from '../../pattern/rules.ts';

const INDEX_MEMORY_BYTES = 1024 * 1024;

/** How one farm judges a file. */
interface FileVerdict {
  /** `unusable` if it does not fit its sidecar, which makes a miss, or if `/rules` no longer allow it. */
  readonly state: 'fresh' | 'stale' | 'unusable';
  readonly reason: Reason;
  readonly fetchedAt: string | null;
  readonly farm: string;
}

export interface CachedFile extends FileVerdict {
  /** Below the docroot, which is the URL's path. All variants of a file have the same. */
  readonly path: string;
  /** The digest that tells a variant from the others of its path. Null if it is no variant. */
  readonly variant: string | null;
  readonly size: number;
  readonly docroot: string;
  readonly file: string;
  /** The other farms of the docroot for which it has another state, if there are any. */
  readonly disagreeing?: readonly FileVerdict[];
}

/** The paths below the docroot of all bodies, in order. */
function* bodiesIn(docroot: string, folder: string, otherDocroots: ReadonlySet<string>): Generator<string> {
  let entries: Dirent[];
  try {
    entries = readdirSync(docroot + folder, { withFileTypes: true });
  } catch (error) {
    if (holdsNothingCached(docroot + folder, error)) return;
    throw error;
  }
  for (const entry of entries.sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const { name } = entry;
    const path = `${folder}/${name}`;
    if (entry.isDirectory() && name !== RESERVED_NAME && !otherDocroots.has(docroot + path))
      yield* bodiesIn(docroot, path, otherDocroots);
    else if (
      entry.isFile() &&
      !isSidecar(name) &&
      !isStatfileName(name) &&
      !path.endsWith(`${RESERVED_NAME}/${VARY_FILE}`)
    )
      yield path;
  }
}

const RESERVED_ENDINGS = /\.(?:body|dir)\.dispatchd(?=\/|$)/g;
const VARIANT_ENDING = /\.dispatchd\/([^/.]*)[^/]*$/;

function plainKeyOf(docroot: string, key: string): string {
  const unreserved = key.replace(RESERVED_ENDINGS, '');
  // Only the sidecar has all of a name that was too long.
  const sidecar = unreserved === key ? undefined : readSidecar(docroot + key);
  return (sidecar === 'foreign' ? undefined : sidecar?.plainKey) ?? unreserved.replace(VARIANT_ENDING, '');
}

const variantDigestOf = (key: string): string | null =>
  VARIANT_ENDING.exec(key.replace(RESERVED_ENDINGS, ''))?.[1] ?? null;

/** For a glob that was pasted from a URL. An escape stands for its own character, and is never a wildcard. */
function withoutEscapes(glob: string): string {
  return glob.replace(/\[[^\]]*\]|[^[]+/g, (part) =>
    part.startsWith('[') ? part : cacheName(part.replace(/%2A|%5B/gi, '[$&]')),
  );
}

function judge(store: Store, slot: Slot, farm: string, isAllowed: boolean): FileVerdict {
  const found = store.lookUp(slot, HeaderList.EMPTY);
  const entry = entryOnDisk(found);
  return {
    state: !entry || !isAllowed ? 'unusable' : found.reason === 'cached' ? 'fresh' : 'stale',
    reason: isAllowed ? found.reason : 'cache-rules',
    fetchedAt: entry ? new Date(entry.fetchedAt).toISOString() : null,
    farm,
  };
}

/** `glob` is in Dispatcher's syntax, where `*` also matches slashes. */
export function* listCache(
  configuration: CompiledConfiguration,
  glob: string,
  clock: Clock = systemClock,
): Generator<CachedFile> {
  const patterns = [glob, withoutEscapes(glob)].map((each) => compileGlob(each));
  // Each variant is looked up by its own name, and not by a request's headers.
  const farms = farmsOf(configuration).map((farm) => ({ name: nameOf(farm), config: { ...farm.cache, vary: [] } }));
  const docroots = new Set(farms.flatMap(({ config }) => config.docroot ?? []));
  for (const docroot of docroots) {
    const cacheClock = new CacheClock(clock);
    resumeCacheClock(cacheClock, docroot);
    const store = new Store(cacheClock, INDEX_MEMORY_BYTES);
    const sharing = farms.filter(({ config }) => config.docroot === docroot);
    for (const key of bodiesIn(docroot, '', docroots)) {
      const [path, file] = [plainKeyOf(docroot, key), docroot + key];
      const urlPath = decodeEscapes(path);
      const size = patterns.some(({ matches }) => matches(path)) ? examine(file)?.size : undefined;
      if (size === undefined || sharing.some(({ config }) => config.statfile === file)) continue;
      const allowing = sharing.filter(({ config }) => allows(config.rules, urlPath));
      const [own, ...others] = (allowing.length > 0 ? allowing : sharing.slice(0, 1)).map(({ name, config }) =>
        judge(store, new Slot(config, docroot, urlPath, path, key), name, allowing.length > 0),
      );
      if (!own) continue;
      const disagreeing = others.filter(({ state }) => state !== own.state);
      yield {
        path,
        variant: variantDigestOf(key),
        size,
        ...own,
        docroot,
        file,
        ...(disagreeing.length > 0 && { disagreeing }),
      };
    }
  }
}

export function hasDocrootOnDisk(configuration: CompiledConfiguration): boolean {
  return farmsOf(configuration).some(({ cache }) => cache.docroot !== undefined && existsSync(cache.docroot));
}

/** The likeliest reason why `listCache` has found nothing. */
export function hintForNoFiles(configuration: CompiledConfiguration, glob: string | undefined): string {
  if (!hasDocrootOnDisk(configuration))
    return 'The docroot does not exist. Give the same --cache-root as the server has.';
  return glob === undefined
    ? 'The cache is empty.'
    : 'The glob must match the path after rewriting, which explain shows.';
}
