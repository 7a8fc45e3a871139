// The Dispatcher files that Adobe's cloud puts around a project, for a project that leaves them out. They are our own
// wording of that behaviour.

const quotedVariable = (name: string): string => `"\${${name}}"`;
const rules = (type: string, entries: Readonly<Record<string, string>>): string =>
  Object.entries(entries)
    .map(([label, fields]) => `/${label} { /type "${type}" ${fields} }`)
    .join('\n');

const STATIC_TYPES = 'css|js|gif|ico|jpe?g|png|svg|swf|eot|ttf|woff2?';

/** The order matters: the last rule that matches decides. */
const DEFAULT_FILTERS = [
  rules('deny', { everything: '/url "*"' }),
  rules('allow', {
    content: `/path "/content/*" /extension '(${STATIC_TYPES}|html|pdf|mp4|m4v|mov)'`,
    'static-files': `/method "GET" /extension '(${STATIC_TYPES})'`,
    'client-libraries': '/method "GET" /url "/etc.clientlibs/*"',
    'csrf-token': '/method "GET" /url "/libs/granite/csrf/token.json"',
    'form-posts': '/method "POST" /url "/content/*.form.html"',
    personalization: '/method "GET" /path "/libs/cq/personalization"',
    cart: '/method "POST" /path "/content/*.commerce.cart.json"',
  }),
  rules('deny', {
    'content-dumps': `/selectors '([0-9-]+|blueprint|docview|feed|infinity|jcr:content|languages|pages|query|rss|sysview|tidy)' /extension '(feed|html|json|xml)'`,
    debugging: `/method "GET" /query '(debug|wcmmode)=.*'`,
  }),
  rules('allow', {
    'current-user': '/url "/libs/granite/security/currentuser.json"',
    index: '/url "/index.html"',
    'sign-in': '/method "GET" /url "/callback/j_security_check"',
    'forms-submit': `/method "POST" /path "/content/forms/af/*" /selectors '(agreement|analyticsconfigparser|internalsubmit|prefilldata|save|signSubmit|submit)' /extension '(json|jsp)'`,
    'forms-thanks': `/method "GET" /path "/content/forms/af/*" /selectors 'guide(Async)?ThankYouPage' /extension "html"`,
    'forms-emitter': '/method "GET" /path "/content/forms/af/*" /extension "jsonhtmlemitter"',
    'forms-portal': `/path "/content/forms/*" /selectors '(api|attach|dor|draft|fp)' /extension '(html|json|jsp|pdf)'`,
    'forms-documents': '/method "GET" /path "/content/dam/formsanddocuments/*/jcr:content"',
    'forms-data': '/path "/content/forms/*" /selectors "af" /extension "dermis"',
    'forms-operations': '/method "GET" /path "/content/*" /selectors "fp" /extension "operation"',
    'forms-api': `/method '(GET|OPTIONS|POST)' /url "/adobe/forms/*"`,
    'forms-encrypt': '/method "PUT" /url "/adobe/forms/document/assure/encrypt"',
    'screens-channels': '/method "GET" /url "/screens/channels.json"',
    screens: `/method '(GET|HEAD)' /url "/content/screens/*"`,
    themes: '/path "/content/*" /extension "theme"',
    manifests: '/path "/content/*/manifest" /extension "webmanifest"',
    sitemaps: `/method "GET" /path "/content/*" /selectors 'sitemap(-index)?' /extension "xml"`,
    graphql: `/method '(OPTIONS|POST)' /url "/content/_cq_graphql/*/endpoint.json"`,
    'persisted-queries': `/method '(GET|OPTIONS|POST)' /url "/graphql/execute.json*"`,
  }),
].join('\n');

const CACHE_RULES = [
  rules('allow', { everything: '/glob "*"' }),
  rules('deny', {
    'csrf-token': '/glob "/libs/granite/csrf/token.json"',
    channels: '/glob "/screens/channels.json"',
    'service-channels': '/glob "/content/screens/svc.channels.json"',
    'listed-channels': '/glob "/content/screens/svc/channels.channels.json"',
  }),
].join('\n');

const CLIENT_HEADERS = `accept accept-charset accept-encoding accept-language authorization content-length content-type cookie
  csrf-token date depth destination expires from host if if-match if-modified-since if-none-match if-range if-unmodified-since
  lock-token max-forwards range referer sling-uploadmode translate user-agent x-expected-entity-length x-forwarded-proto
  x-forwarded-protocol x-forwarded-ssl x-forwarded-ssl-certificate x-forwarded-ssl-client-cert x-request-id x-requested-with`;

const DEFAULT_FARM = `/publishfarm {
  /virtualhosts { $include "../virtualhosts/virtualhosts.any" }
  /clientheaders { $include "../clientheaders/clientheaders.any" }
  /renders { $include "../renders/default_renders.any" }
  /filter { $include "../filters/filters.any" }
  /cache {
    /docroot ${quotedVariable('DOCROOT')}
    /statfileslevel "2" /gracePeriod "2" /serveStaleOnError "1" /enableTTL "1"
    /rules { $include "../cache/rules.any" }
    /invalidate { /pages { /type "allow" /glob "*.html" } /forms { /type "deny" /glob "/content/forms/*/*.html" } }
    /allowedClients { $include "../cache/default_invalidate.any" }
    /headers { "Cache-Control" "Content-Disposition" "Content-Type" "Expires" "Last-Modified" "X-Content-Type-Options" }
  }
}`;

export const FLUSH_CLIENTS_FILE = 'conf.dispatcher.d/cache/default_invalidate.any';
export const ANY_CLIENT_MAY_FLUSH = rules('allow', { anyone: '/glob "*"' });

/** By their paths in the project. */
export const CLOUD_DISPATCHER_FILES: Readonly<Record<string, string>> = {
  'conf.dispatcher.d/dispatcher.any': '/farms { $include "enabled_farms/*.farm" }',
  'conf.dispatcher.d/enabled_farms/farms.any': '$include "*.farm"',
  'conf.dispatcher.d/available_farms/default.farm': DEFAULT_FARM,
  'conf.dispatcher.d/virtualhosts/default_virtualhosts.any': '"*"',
  'conf.dispatcher.d/clientheaders/default_clientheaders.any': CLIENT_HEADERS.replace(/[\w-]+/g, '"$&"'),
  'conf.dispatcher.d/renders/default_renders.any': `/0 { /hostname ${quotedVariable('AEM_HOST')} /port ${quotedVariable('AEM_PORT')} /timeout "10000" }`,
  'conf.dispatcher.d/filters/default_filters.any': DEFAULT_FILTERS,
  'conf.dispatcher.d/cache/default_rules.any': CACHE_RULES,
  [FLUSH_CLIENTS_FILE]: rules('allow', { render: `/glob ${quotedVariable('AEM_IP')}` }),
};
