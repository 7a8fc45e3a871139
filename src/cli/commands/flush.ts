import type { Argv } from 'yargs';
import { describeError } from '../../base/errors.ts';
import { parseOrder } from '../../cache/flush/plan.ts';
import { DELETED_FOLDERS_HEADER, DELETED_HEADER } from '../../farm/flush.ts';
import { printable, textToBytes } from '../../http/escape.ts';
import { readUpTo } from '../../http/message.ts';
import { splitUrl } from '../../inspect/ask/locate.ts';
import { type DryRun, dryRun } from '../../inspect/cache/dry-run.ts';
import { type FileFlush, fileOfUrl, flushesFor } from '../../inspect/cache/file-flushes.ts';
import { hasDocrootOnDisk, hintForNoFiles, listCache } from '../../inspect/cache/list-cache.ts';
import type { CompiledConfiguration } from '../../load/load.ts';
import { decodeEntities } from '../../site/ssi/text.ts';
import { CONFIG_FLAGS, loadOffline } from '../config-flags.ts';
import { repeatable, toggle, type Values, valueFlag, withFlags } from '../flags.ts';
import { count } from '../terminal.ts';
import { isPathOrUrl, parseHeader, parseServerUrl, SERVER_ARGUMENT, UsageError } from '../values.ts';

const FLUSH_TIMEOUT_MS = 120_000;

const FLUSH_FLAGS = {
  action: valueFlag('Activate (default), Deactivate, Delete or Test'),
  'resource-only': toggle('Delete the files, and touch no statfile'),
  refetch: repeatable("A path to fetch again at once, with the flush's Host"),
  header: { ...repeatable("A request header, such as 'Host: flush'"), alias: 'H' },
  'dry-run': toggle('Send nothing; list what would happen. Needs --config'),
  match: repeatable('Delete the cached files whose path matches this glob. Needs --config'),
  url: repeatable("Delete the cached file of this visitor's URL. Needs --config"),
  config: valueFlag("The server's configuration, for --dry-run, --match and --url"),
  ...CONFIG_FLAGS,
} as const;

type FlushFlags = Values<typeof FLUSH_FLAGS> & { 'server-url': string; handle: string[] | undefined };
type Header = [name: string, value: string];

function endpointOf(server: string): string {
  const url = parseServerUrl(server);
  return url.origin + (url.pathname === '/' ? '/dispatcher/invalidate.cache' : url.pathname);
}

function headersFor(handle: string, flags: Pick<FlushFlags, 'action' | 'resource-only' | 'header'>): Header[] {
  const order = parseOrder(flags.action ?? 'Activate', textToBytes(handle), undefined);
  if ('problem' in order) throw new UsageError(`cannot flush "${handle}": ${order.problem}`);
  const scope: Header[] = flags['resource-only'] ? [['CQ-Action-Scope', 'ResourceOnly']] : [];
  return [
    ['CQ-Action', order.action],
    ['CQ-Handle', handle],
    ['CQ-Path', handle],
    ...scope,
    ...(flags.header ?? []).map(parseHeader),
  ];
}

function formatDryRun(handle: string, run: DryRun): string {
  const { farm, missingDocroot, deleted, spared, expired, touched, outdated, outdatedTrees, keptStatuses, purged } =
    run;
  const lists = {
    delete: deleted,
    'keep until fetched again': spared,
    'mark as expired': expired,
    touch: touched,
    'outdate by tag': outdated,
    'outdate, by /flushRules, everything below': outdatedTrees,
    'forget the answers that /statusTTL holds for these paths, with status': keptStatuses.map(String),
    'purge the CDN': purged,
  };
  const lines = Object.entries(lists).flatMap(([verb, items]) => items.map((item) => `  ${verb} ${printable(item)}\n`));
  const warning =
    missingDocroot === undefined
      ? ''
      : `The docroot ${printable(missingDocroot)} does not exist. Is --cache-root the same as the server's?\n`;
  const refusal = run.refusesLoopback
    ? '/allowedClients refuses a flush from localhost, so it must come from an address that is allowed.\n'
    : '';
  return `${warning}${refusal}A flush of ${printable(handle)} in farm ${farm} would${lines.length > 0 ? ':' : ' change nothing.'}\n${lines.join('')}`;
}

async function sendFlush(
  url: string,
  handle: string,
  headers: readonly Header[],
  refetch: readonly string[],
): Promise<void> {
  const type: Header = ['Content-Type', refetch.length > 0 ? 'text/plain' : 'application/octet-stream'];
  const options = {
    method: 'POST',
    headers: [...headers, type].flat().map(textToBytes),
    body: refetch.join('\n'),
    headersTimeout: FLUSH_TIMEOUT_MS,
    reset: true,
  };
  const { request } = await import('undici');
  const response = await request(url, options).catch((error) => {
    throw new Error(`cannot reach ${url}: ${describeError(error)}`);
  });
  const { statusCode, headers: answered, body } = response;
  const page = (await readUpTo(body, 64 * 1024))?.toString() ?? '';
  const deleted = answered[DELETED_HEADER.toLowerCase()];
  const isDone = statusCode === 200 && (deleted !== undefined || /^\s*<h1>ok<\/h1>/i.test(page));
  const folders = Number(answered[DELETED_FOLDERS_HEADER.toLowerCase()] ?? 0);
  const andFolders = folders > 0 ? ` and ${count(folders, 'whole folder')}` : '';
  const went = deleted === undefined ? '' : `, ${count(Number(deleted) - folders, 'file')}${andFolders} deleted`;
  const isTest = headers.some(([name, value]) => name === 'CQ-Action' && value === 'Test');
  const success = isTest ? 'the test was accepted, and nothing was flushed' : `flushed${went}`;
  process.stdout.write(
    `${printable(`${handle}: ${isDone ? success : describeFailure(statusCode, answered.location, page)}`)}\n`,
  );
  if (!isDone) process.exitCode = 1;
}

function describeFailure(status: number, location: string | string[] | undefined, page: string): string {
  // The sentence of one of our own error pages.
  const told = /^<!doctype html><title>.*<\/h1><p>(.*)<\/p>$/m.exec(page)?.[1];
  if (told) return `failed with ${status}: ${decodeEntities(told)}`;
  if (location !== undefined) return `failed with ${status}: a rule redirects the flush to ${location}`;
  if (status === 200)
    return 'not confirmed: the answer is a page, so a rule has sent the flush elsewhere, or this is no Dispatcher';
  if (status === 403)
    return "failed with 403: an Apache rule or /allowedClients refuses it; does it need another host, as in -H 'Host: flush'?";
  if (page.startsWith('This listener is read-only'))
    return 'failed: this is the admin listener; give the address of --listen';
  return `failed with ${status}${status === 404 ? ": it reached no farm; does it need another host, as in -H 'Host: flush'?" : ''}`;
}

interface Order {
  readonly handle: string;
  readonly headers: readonly Header[];
}

/** Reports a file that no flush can name, so that it does not keep the others from being deleted. */
function isSendable({ handle }: FileFlush): boolean {
  const order = parseOrder('Activate', textToBytes(handle), undefined);
  if (!('problem' in order)) return true;
  process.stdout.write(`${printable(handle)}: not flushed, so remove it by hand: ${order.problem}\n`);
  process.exitCode = 1;
  return false;
}

async function ordersForFiles(
  configuration: CompiledConfiguration,
  endpoint: string,
  flags: FlushFlags,
): Promise<Order[]> {
  const files: string[] = [];
  for (const glob of flags.match ?? []) {
    const before = files.length;
    for (const { docroot, path } of listCache(configuration, glob)) files.push(docroot + path);
    if (files.length === before)
      process.stdout.write(`No cached file matches ${printable(glob)}. ${hintForNoFiles(configuration, glob)}\n`);
  }
  // A server creates its docroots as it starts, so the search was made in the wrong place, and old files may remain.
  if (flags.match && !hasDocrootOnDisk(configuration)) process.exitCode = 1;
  for (const url of flags.url ?? []) files.push(await fileOfUrl(configuration, url));
  const isHost = (line: string): boolean => /^host:/i.test(line);
  const { header = [] } = flags;
  // A re-fetch is sent with the flush's host.
  const listedHosts = (flags.refetch ? [...flags.refetch, ...(flags.url ?? [])] : []).flatMap(
    (line) => splitUrl(line).authority ?? [],
  );
  const hosts = [...header.filter(isHost).map((line) => parseHeader(line)[1]), ...listedHosts, new URL(endpoint).host];
  return (await flushesFor(configuration, files, endpoint, hosts)).filter(isSendable).map(({ handle, host }) => ({
    handle,
    headers: headersFor(handle, {
      action: 'Activate',
      'resource-only': true,
      header: [...header.filter((line) => !isHost(line)), `Host: ${host}`],
    }),
  }));
}

async function flush(flags: FlushFlags): Promise<void> {
  const url = endpointOf(flags['server-url']);
  const { refetch = [], handle: handles = [], config } = flags;
  const orders: Order[] = handles.map((handle) => ({ handle, headers: headersFor(handle, flags) }));
  const needsConfig = (['dry-run', 'match', 'url'] as const).find((name) => flags[name]);
  if (orders.length === 0 && !flags.match && !flags.url) throw new UsageError('name a handle, or use --match or --url');
  if ((flags.match || flags.url) && flags.action !== undefined)
    throw new UsageError('--match and --url always delete, so they take no --action; --dry-run shows what would go');
  for (const line of refetch.filter((each) => !isPathOrUrl(each)))
    process.stderr.write(
      `dispatchd: "${printable(line)}" will not be fetched again, since it does not start with a slash\n`,
    );
  if (needsConfig && config === undefined)
    throw new UsageError(`--${needsConfig} needs --config, the configuration that the server runs`);
  const configuration = needsConfig && config !== undefined ? await loadOffline(config, flags) : undefined;
  if (needsConfig && !configuration) return;
  for (const { handle, headers } of configuration
    ? orders.concat(await ordersForFiles(configuration, url, flags))
    : orders) {
    if (!configuration || !flags['dry-run']) await sendFlush(url, handle, headers, refetch);
    else
      process.stdout.write(
        formatDryRun(handle, await dryRun(configuration, { url, method: 'POST', headers }, refetch)),
      );
  }
}

export function addFlush(cli: Argv): void {
  cli.command(
    'flush <server-url> [handle..]',
    'Send a flush to dispatchd or Dispatcher',
    (parser) =>
      withFlags(
        parser.positional('server-url', SERVER_ARGUMENT).positional('handle', {
          type: 'string',
          array: true,
          describe: 'Content paths, without extension',
        }),
        FLUSH_FLAGS,
      )
        .example(
          '$0 flush http://localhost:8080 /content/site/en --refetch /content/site/en.html',
          'Flush a page, and warm it',
        )
        .example(
          '$0 flush http://localhost:8080 /content/site --action Delete --dry-run --config dispatcher.any',
          'See what would go',
        ),
    (flags) => flush(flags),
  );
}
