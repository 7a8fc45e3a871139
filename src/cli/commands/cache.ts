import type { Argv } from 'yargs';
import { printable } from '../../http/escape.ts';
import { causeOf, REASONS } from '../../http/reasons.ts';
import { type CachedFile, hintForNoFiles, listCache } from '../../inspect/cache/list-cache.ts';
import { type CompiledConfiguration, farmsOf } from '../../load/load.ts';
import { CONFIG_ARGUMENT, CONFIG_FLAGS, loadOffline } from '../config-flags.ts';
import { toggle, type Values, withFlags } from '../flags.ts';
import { count, painterFor, printJson, shortPath } from '../terminal.ts';

const CACHE_FLAGS = { json: toggle('Print the files as JSON'), ...CONFIG_FLAGS } as const;
const STATE_STYLES = { fresh: 'green', stale: 'yellow', unusable: 'red' } as const;

function whyNotFresh({ state, reason }: CachedFile): string {
  if (state === 'fresh') return '';
  return state === 'unusable' && reason !== 'cache-rules'
    ? '  (its content or time does not fit its .h file, or that is missing or cannot be read)'
    : `  (${causeOf(reason) ?? REASONS[reason]})`;
}

function disagreement({ farm, state, disagreeing }: CachedFile): string {
  const others = disagreeing?.map((other) => `${other.state} for farm ${other.farm}`).join(', ');
  return others ? printable(`  (${state} for farm ${farm}, ${others})`) : '';
}

function describeNoFiles(configuration: CompiledConfiguration, glob: string | undefined): string {
  const docroots = new Set(farmsOf(configuration).flatMap(({ cache }) => cache.docroot ?? []));
  return `No file${glob === undefined ? '' : ' that matches'} is in ${printable([...docroots].join(', ') || 'any docroot')}. ${hintForNoFiles(configuration, glob)}\n`;
}

async function list(flags: Values<typeof CACHE_FLAGS> & { config: string; glob: string | undefined }): Promise<void> {
  const configuration = await loadOffline(flags.config, flags);
  if (!configuration) return;
  const files = listCache(configuration, flags.glob ?? '*');
  if (flags.json) {
    const listed = [...files];
    if (listed.length === 0) process.stderr.write(describeNoFiles(configuration, flags.glob));
    return printJson({ files: listed });
  }
  const paint = painterFor(process.stdout);
  const totals = { fresh: 0, stale: 0, unusable: 0, bytes: 0 };
  let docroot: string | undefined;
  for (const file of files) {
    if (file.docroot !== docroot) process.stdout.write(`${paint('bold', printable(shortPath(file.docroot)))}\n`);
    docroot = file.docroot;
    totals[file.state]++;
    totals.bytes += file.size;
    const variant = file.variant === null ? '' : `  (variant ${printable(file.variant.slice(0, 8))})`;
    process.stdout.write(
      `  ${paint(STATE_STYLES[file.state], file.state.padEnd(8))}${`${file.size}`.padStart(11)}  ${printable(file.path)}${paint('dim', variant + whyNotFresh(file) + disagreement(file))}\n`,
    );
  }
  const { fresh, stale, unusable, bytes } = totals;
  process.stdout.write(
    docroot === undefined
      ? describeNoFiles(configuration, flags.glob)
      : `${count(fresh + stale + unusable, 'file')} of ${count(bytes, 'byte')}: ${fresh} fresh, ${stale} stale${unusable > 0 ? `, ${unusable} unusable` : ''}.\n`,
  );
}

export function addCache(cli: Argv): void {
  cli.command(
    'cache <config> [glob]',
    'List the cached files, and whether each is fresh',
    (parser) =>
      withFlags(
        parser
          .positional('config', CONFIG_ARGUMENT)
          .positional('glob', { type: 'string', describe: 'For the path, such as "/content/site/*.html"' }),
        CACHE_FLAGS,
      ).example("$0 cache dispatcher/src '/content/site/en/*' --cache-root cache", 'What is cached of one language?'),
    (flags) => list(flags),
  );
}
