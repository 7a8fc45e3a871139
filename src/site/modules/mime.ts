import { lookup } from 'mime-types';
import type { HeaderList } from '../../http/headers.ts';
import { mediaType } from '../../http/headers.ts';
import type { Exchange } from '../exchange.ts';
import { type Module, type Reader, single, someWords, type Use, warnUnsupported } from '../module.ts';
import { type Setting, setting, tableSetting } from '../scope.ts';

export type Filter = 'includes' | 'deflate';

const TYPES = tableSetting<string, string | undefined>();
const FORCED_TYPE = setting('');
const DEFAULT_CHARSET = setting('');
const FILTERS = setting<readonly string[]>([]);
const FILTERS_BY_EXTENSION = tableSetting<string, readonly string[] | undefined>();
/** Keyed by filter and type, as `deflate text/html`. */
const FILTERS_BY_TYPE = tableSetting<string, true>();
/** Extensions that some other handler would run, whose source must not be served in its place. */
const HANDLED = tableSetting<string, true>();

const extensionKey = (word: string): string => word.replace(/^\./, '').toLowerCase();

function readFilters(word: string, use: Use): string[] {
  const names = word.toLowerCase().replace('brotli_compress', 'deflate').split(';');
  for (const name of names)
    if (name !== 'includes' && name !== 'deflate') warnUnsupported(use, `The filter ${name.toUpperCase()}`);
  return names;
}

function remover<Value>(table: Setting<ReadonlyMap<string, Value | undefined>>): Reader {
  return (use) => {
    for (const extension of someWords(use)) use.scope.put(table, extensionKey(extension), undefined);
  };
}

export const mime: Module = {
  name: 'mod_mime, mod_filter',
  directives: {
    AddType(use) {
      const [type, ...extensions] = someWords(use, 2);
      for (const extension of extensions) use.scope.put(TYPES, extensionKey(extension), type?.toLowerCase());
    },
    RemoveType: remover(TYPES),
    ForceType: single(FORCED_TYPE, (word) => word.toLowerCase().replace(/^none$/, '')),
    AddDefaultCharset: single(DEFAULT_CHARSET, (word) => word.replace(/^off$/i, '').replace(/^on$/i, 'iso-8859-1')),
    AddHandler(use) {
      const [handler, ...extensions] = someWords(use, 2);
      use.inputs.diagnostics.warning(
        'directive-unsupported',
        use.place,
        `the handler ${handler} is not supported, so such static files get 404`,
      );
      for (const extension of extensions) use.scope.put(HANDLED, extensionKey(extension), true);
    },
    SetOutputFilter: single(FILTERS, readFilters),
    AddOutputFilter(use) {
      const [filters = '', ...extensions] = someWords(use, 2);
      for (const extension of extensions)
        use.scope.put(FILTERS_BY_EXTENSION, extensionKey(extension), readFilters(filters, use));
    },
    RemoveOutputFilter: remover(FILTERS_BY_EXTENSION),
    AddOutputFilterByType(use) {
      const [filters = '', ...types] = someWords(use, 2);
      for (const filter of readFilters(filters, use))
        for (const type of types) use.scope.put(FILTERS_BY_TYPE, `${filter} ${type.toLowerCase()}`, true);
    },
  },
};

/** Every extension of the file's name counts, as in httpd. */
function extensionsOf({ filename }: Exchange): string[] {
  return filename
    .slice(filename.lastIndexOf('/') + 1)
    .toLowerCase()
    .split('.')
    .slice(1);
}

export function needsHandler(exchange: Exchange): boolean {
  return extensionsOf(exchange).some((extension) => exchange.scope.get(HANDLED).has(extension));
}

export function hasFilter(exchange: Exchange, filter: Filter, headers: HeaderList): boolean {
  const { scope } = exchange;
  const [byType, byExtension] = [scope.get(FILTERS_BY_TYPE), scope.get(FILTERS_BY_EXTENSION)];
  if (
    scope.get(FILTERS).includes(filter) ||
    (byType.size > 0 && byType.has(`${filter} ${mediaType(headers.get('content-type'))}`))
  )
    return true;
  return (
    byExtension.size > 0 && extensionsOf(exchange).some((extension) => byExtension.get(extension)?.includes(filter))
  );
}

/** Gives a response the configured type, unless a render named one; and then the default character set. */
export function withType(exchange: Exchange, headers: HeaderList): HeaderList {
  const { scope } = exchange;
  const given = headers.get('content-type');
  let type = given;
  if (given === undefined || given === 'application/octet-stream') {
    const types = scope.get(TYPES);
    const known = extensionsOf(exchange).map((extension) =>
      types.has(extension) ? types.get(extension) : lookup(extension),
    );
    type = exchange.forcedType ?? (scope.get(FORCED_TYPE) || known.findLast(Boolean) || given);
  }
  const charset = scope.get(DEFAULT_CHARSET);
  if (charset && type && /^text\/(?:html|plain)/i.test(type) && !/charset=/i.test(type))
    type = `${type}; charset=${charset}`;
  return type === undefined || type === given ? headers : headers.set('Content-Type', type);
}
