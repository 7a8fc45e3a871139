// `opt-in/managed-rewrite-maps.yaml`: rewrite maps that are fetched from the render.

import { join } from 'node:path';
import { parse } from 'yaml';
import { isRecord } from '../../base/json.ts';
import type { FarmConfig } from '../any/model.ts';
import type { ParseContext } from '../any/parser.ts';
import type { Place } from '../diagnostics.ts';

/** Where Adobe's host keeps the maps, and so where `RewriteMap` names them. */
export const MANAGED_MAPS_FOLDER = '/tmp/rewrites';
const DEFAULT_TTL_SECONDS = 300;

export interface ManagedMap {
  readonly name: string;
  /** What the render is asked for, with any query. */
  readonly target: string;
  readonly ttlSeconds: number;
  /** Whether the start waits until it has been loaded. */
  readonly waits: boolean;
}

export interface StoredMap extends ManagedMap {
  readonly file: string;
}

export interface ManagedMapSources {
  /** The farm whose renders are asked. */
  readonly farm: FarmConfig | undefined;
  readonly maps: readonly StoredMap[];
}

type MapEntry = Readonly<Record<string, unknown>>;

/** Adobe's own examples are not valid YAML, so a file that is not is read line by line. */
function readByLines(text: string): { top: MapEntry; maps: MapEntry[] } {
  const top: Record<string, string> = {};
  const maps: Record<string, string>[] = [];
  for (const [, indent, dash, key = '', value = ''] of text.matchAll(/^([ \t]*)(- *)?(\w+):[ \t]*(.*)$/gm)) {
    if (dash) maps.push({});
    const isTop = !dash && indent === '' && key !== 'name' && key !== 'path';
    ((isTop ? undefined : maps.at(-1)) ?? top)[key] = value
      .replace(/[ \t]#.*/, '')
      .trim()
      .replace(/^(["'])(.*)\1$/, '$2');
  }
  return { top, maps };
}

function readEntries(text: string): { top: MapEntry; maps: readonly MapEntry[] } {
  try {
    const top: unknown = parse(text, { logLevel: 'error' });
    if (isRecord(top) && Array.isArray(top.maps) && top.maps.every(isRecord)) return { top, maps: top.maps };
  } catch {
    // Read below.
  }
  return readByLines(text);
}

/** Undefined if the project has no such file. */
export function readManagedMaps(folder: string, { sources, diagnostics }: ParseContext): ManagedMap[] | undefined {
  const file = join(folder, 'opt-in/managed-rewrite-maps.yaml');
  if (!sources.files.mayBeFile(file)) return undefined;
  return sources.enter(file, undefined, ({ text }) => {
    const lines = text.split('\n');
    const placeOf = (mark: unknown): Place => {
      const index = Math.max(
        0,
        lines.findIndex((line) => line.includes(`${mark}`)),
      );
      return { file, line: index + 1, column: 1, text: lines[index] ?? '', includedFrom: undefined };
    };
    const { top, maps } = readEntries(text);
    if (maps.length === 0) diagnostics.warning('managed-map-invalid', placeOf('maps'), 'this file lists no map');
    return maps.flatMap(({ name, path, ttl = top.ttl ?? DEFAULT_TTL_SECONDS, wait = top.wait ?? false, ...others }) => {
      const fail = (problem: string): [] => {
        diagnostics.error('managed-map-invalid', placeOf(name ?? path), problem);
        return [];
      };
      for (const key of Object.keys(others))
        diagnostics.warning('property-unknown', placeOf(key), `${key} has no meaning here, and is ignored`);
      if (typeof name !== 'string' || !/^[^/\s]+$/.test(name))
        return fail('a map needs a name without blanks or slashes');
      if (typeof path !== 'string' || !path.startsWith('/'))
        return fail(`the map ${name} needs a path that starts with a slash`);
      if (!/^[1-9]\d*$/.test(`${ttl}`)) return fail(`the ttl of the map ${name} is not a whole number of seconds`);
      if (!/^(?:true|false)$/i.test(`${wait}`)) return fail(`the wait of the map ${name} is neither true nor false`);
      const target = path.replace(/[^!-~]+/gu, (run) => encodeURIComponent(run));
      return { name, target, ttlSeconds: Number(ttl), waits: /true/i.test(`${wait}`) };
    });
  });
}
