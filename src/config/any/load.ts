// Reads a `dispatcher.any` into its model, with the overlay and the command line's options applied.

import { dirname } from 'node:path';
import { type Place, startOf } from '../diagnostics.ts';
import { type AnyFile, type DispatcherConfig, type FarmConfig, nameOf } from './model.ts';
import { type Item, isNamed, type ParseContext, parseAny } from './parser.ts';
import { anyFile } from './schema.ts';
import type { Property } from './shapes.ts';

export interface RenderAddress {
  readonly hostname: string;
  readonly port: number;
  readonly secure?: boolean;
}

export interface AnyOptions {
  /** Replaces every farm's renders. */
  readonly renders?: readonly RenderAddress[];
  /** Put in front of every path that is written to. */
  readonly cacheRoot?: string;
  /** `first`, `last` or a farm's label. */
  readonly fallbackFarm?: string;
}

function homesOf(name: string, properties: readonly Property<unknown>[], home: string): string[] {
  return properties.flatMap((property) => {
    const here = property.name.toLowerCase() === name.toLowerCase() ? [home] : [];
    const inner = property.name === 'farms' ? 'a farm' : `/${property.name}`;
    return [...here, ...homesOf(name, property.shape.inner ?? [], inner)];
  });
}

/** Done on the tree, so that the variables of the replaced addresses need not be set. The time-outs carry over. */
function replaceRenders(farm: Item, addresses: readonly RenderAddress[]): Item {
  if (!farm.children) return farm;
  const written = farm.children.find((item) => isNamed(item, 'renders'));
  const { place } = written ?? farm;
  const timeouts = (written?.children?.[0]?.children ?? written?.children ?? []).filter(
    (item) => isNamed(item, 'timeout') || isNamed(item, 'receivetimeout'),
  );
  const property = (name: string, text: string): Item => ({ name, place, value: { text, isRegex: false, place } });
  const children = addresses.map(({ hostname, port, secure }, index): Item => {
    const address = [
      property('hostname', hostname),
      property('port', `${port}`),
      property('secure', secure ? '1' : '0'),
    ];
    return { name: `${index}`, place, children: [...address, ...timeouts] };
  });
  const others = farm.children.filter((item) => !isNamed(item, 'renders'));
  return { ...farm, children: [...others, { name: 'renders', place, children }] };
}

function noteUnused(file: AnyFile, { diagnostics }: ParseContext): void {
  if (file.places.ignoreEintr) {
    diagnostics.note(
      'no-effect',
      file.places.ignoreEintr,
      '/ignoreEINTR has no effect: interrupted reads are always retried',
    );
  }
  for (const { places } of file.farms) {
    if (places.homepage)
      diagnostics.note('no-effect', places.homepage, '/homepage is for IIS, and has no effect', 'Use a RewriteRule.');
  }
}

function pickFallback(farms: readonly FarmConfig[], choice: string): FarmConfig | undefined {
  if (choice === 'first') return farms[0];
  return choice === 'last' ? farms.at(-1) : farms.findLast((farm) => nameOf(farm) === choice.replace(/^\//, ''));
}

/** The limit is the docroot's, so a farm that states none must still record which of its files are in use. */
function withSharedLimit(farm: FarmConfig, farms: readonly FarmConfig[]): FarmConfig {
  const limits = farms.flatMap(({ cache }) => (cache.docroot === farm.cache.docroot ? (cache.maxSizeBytes ?? []) : []));
  return limits.length === 0 ? farm : { ...farm, cache: { ...farm.cache, maxSizeBytes: Math.min(...limits) } };
}

/** Undefined after an error. */
export function loadAny(
  path: string,
  from: Place | undefined,
  context: ParseContext,
  options: AnyOptions,
): DispatcherConfig | undefined {
  const { diagnostics, variables } = context;
  const errorsBefore = diagnostics.errorCount;
  const { renders, cacheRoot, fallbackFarm = 'first' } = options;
  const adjust = (written: Item): Item => {
    const farm = context.overlay?.applyTo(written) ?? written;
    return renders?.length ? replaceRenders(farm, renders) : farm;
  };
  const children = parseAny(path, from, context)?.map((item) =>
    isNamed(item, 'farms') && item.children ? { ...item, children: item.children.map(adjust) } : item,
  );
  if (!children) return undefined;
  const file = anyFile.read(
    { name: undefined, place: { ...startOf(path), includedFrom: from }, children },
    {
      diagnostics,
      variables,
      cacheRoot,
      serverRoot: context.serverRoot,
      files: context.sources.files,
      folder: dirname(path),
      homesOf: (name) => homesOf(name, anyFile.inner ?? [], 'the top level'),
    },
  );
  if (!file || diagnostics.errorCount > errorsBefore) return undefined;
  noteUnused(file, context);
  const farms = file.farms.map((farm) => withSharedLimit(farm, file.farms));
  const fallback = pickFallback(farms, fallbackFarm);
  if (fallback) return { ...file, farms, fallback };
  const place = file.places.farms ?? file.place;
  if (file.farms.length === 0) diagnostics.error('no-farms', place, '/farms holds no farm');
  else {
    const fix = `Choose first, last, or one of: ${file.farms.map(nameOf).join(', ')}.`;
    diagnostics.error(
      'fallback-farm-unknown',
      place,
      `--fallback-farm names "${fallbackFarm}", which is not a farm`,
      fix,
    );
  }
  return undefined;
}
