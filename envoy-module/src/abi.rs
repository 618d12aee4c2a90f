//! The boundary with Envoy, and the only `unsafe` code. It follows `source/extensions/dynamic_modules/abi/abi.h`.
//!
//! Envoy calls all the hooks of one stream on one worker thread. No hook lets a panic out.

use std::cell::RefCell;
use std::ffi::{c_char, c_void};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};
use std::rc::Rc;
use std::sync::Arc;

use serde_json::Value;

use crate::config::Config;
use crate::filter::{Event, Filter, Next};
use crate::grpc;

/// Envoy's side of a stream. A hook lends it out, and what it lends in turn lasts until the next change.
#[repr(C)]
pub struct Stream(PhantomData<*mut ()>, [u8; 0]);

/// Borrowed bytes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Buffer<'a>(*const u8, usize, PhantomData<&'a [u8]>);

#[repr(u32)]
#[derive(Clone, Copy)]
pub enum Headers {
    Request = 0,
    Response = 2,
}

/// The piece that a body hook was called with, or what Envoy holds while the filter has it stopped.
#[repr(u32)]
#[derive(Clone, Copy)]
pub enum Body {
    ReceivedRequest = 0,
    BufferedRequest = 1,
    ReceivedResponse = 2,
}

#[repr(u32)]
#[derive(Clone, Copy)]
pub enum Attribute {
    SourceAddress = 24,
    DestinationAddress = 26,
    ServerName = 30,
    LocalSubject = 32,
    PeerSubject = 33,
    LocalDnsName = 34,
    PeerDnsName = 35,
    LocalUriName = 36,
    PeerUriName = 37,
    PeerSha256 = 38,
}

const LOG_ERROR: u32 = 4;
/// The stream's own metadata, and not its route's or its cluster's.
const DYNAMIC: u32 = 0;

macro_rules! callbacks {
    ($($safety:ident fn $name:ident $(<$life:lifetime>)? ($($argument:ty),*) $(-> $result:ty)?;)*) => {
        unsafe extern "C" {$(
            #[link_name = concat!("envoy_dynamic_module_callback_", stringify!($name))]
            $safety fn $name $(<$life>)? ($(_: $argument),*) $(-> $result)?;
        )*}
    };
}

// SAFETY: a `safe` one takes only references and `Buffer`s, and keeps none of them.
callbacks! {
    safe fn log(u32, Buffer);
    safe fn get_concurrency() -> u32;
    safe fn is_validation_mode() -> bool;
    safe fn http_get_headers_size(&Stream, Headers) -> usize;
    unsafe fn http_get_headers<'a>(&'a Stream, Headers, *mut [Buffer<'a>; 2]) -> bool;
    safe fn http_add_header(&mut Stream, Headers, Buffer, Buffer) -> bool;
    safe fn http_set_header(&mut Stream, Headers, Buffer, Buffer) -> bool;
    safe fn http_get_body_chunks_size(&Stream, Body) -> usize;
    unsafe fn http_get_body_chunks<'a>(&'a Stream, Body, *mut Buffer<'a>) -> bool;
    safe fn http_append_body(&mut Stream, Body, Buffer) -> bool;
    safe fn http_drain_body(&mut Stream, Body, usize) -> bool;
    safe fn http_filter_get_attribute_string<'a>(&'a Stream, Attribute, &mut Buffer<'a>) -> bool;
    safe fn http_get_filter_state_bytes<'a>(&'a Stream, Buffer, &mut Buffer<'a>) -> bool;
    safe fn http_get_metadata_namespaces_count(&Stream, u32) -> usize;
    unsafe fn http_get_metadata_namespaces<'a>(&'a Stream, u32, *mut Buffer<'a>) -> bool;
    safe fn http_get_metadata_keys_count(&Stream, u32, Buffer) -> usize;
    unsafe fn http_get_metadata_keys<'a>(&'a Stream, u32, Buffer, *mut Buffer<'a>) -> bool;
    safe fn http_get_metadata_string<'a>(&'a Stream, u32, Buffer, Buffer, &mut Buffer<'a>) -> bool;
    safe fn http_get_metadata_number(&Stream, u32, Buffer, Buffer, &mut f64) -> bool;
    safe fn http_get_metadata_bool(&Stream, u32, Buffer, Buffer, &mut bool) -> bool;
    safe fn http_get_metadata_list_size(&Stream, u32, Buffer, Buffer, &mut usize) -> bool;
    safe fn http_get_metadata_list_string<'a>(&'a Stream, u32, Buffer, Buffer, usize, &mut Buffer<'a>) -> bool;
    safe fn http_get_metadata_list_number(&Stream, u32, Buffer, Buffer, usize, &mut f64) -> bool;
    safe fn http_get_metadata_list_bool(&Stream, u32, Buffer, Buffer, usize, &mut bool) -> bool;
    safe fn http_set_dynamic_metadata_string(&mut Stream, Buffer, Buffer, Buffer);
    unsafe fn http_send_response(&mut Stream, u32, *const [Buffer; 2], usize, Buffer, Buffer);
    safe fn http_filter_continue_decoding(&mut Stream);
    safe fn http_clear_route_cache(&mut Stream);
    safe fn http_filter_scheduler_new(&Stream) -> *mut c_void;
    unsafe fn http_filter_scheduler_commit(*mut c_void, u64);
    unsafe fn http_filter_scheduler_delete(*mut c_void);
}

impl<'a> Buffer<'a> {
    const NULL: Self = Self(null(), 0, PhantomData);

    fn of(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self(bytes.as_ref().as_ptr(), bytes.as_ref().len(), PhantomData)
    }

    pub fn bytes(self) -> &'a [u8] {
        // SAFETY: it was made from a slice, or by Envoy for the time that its lifetime stands for.
        if self.0.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(self.0, self.1) } }
    }
}

impl Stream {
    pub fn headers(&self, which: Headers) -> Vec<[Buffer<'_>; 2]> {
        let mut lines = vec![[Buffer::NULL; 2]; http_get_headers_size(self, which)];
        // SAFETY: there is room for as many as Envoy has just counted.
        unsafe { http_get_headers(self, which, lines.as_mut_ptr()) };
        lines
    }

    #[must_use]
    pub fn add_header(&mut self, which: Headers, name: &str, value: &str) -> bool {
        http_add_header(self, which, Buffer::of(name), Buffer::of(value))
    }

    /// Replaces every line of that name, or with `None` removes them.
    #[must_use]
    pub fn set_header(&mut self, which: Headers, name: &str, value: Option<&str>) -> bool {
        http_set_header(self, which, Buffer::of(name), value.map_or(Buffer::NULL, Buffer::of))
    }

    /// Shows each chunk to `read`, and removes them all from Envoy.
    #[must_use]
    pub fn take_body(&mut self, which: Body, mut read: impl FnMut(&[u8])) -> bool {
        let mut chunks = vec![Buffer::NULL; http_get_body_chunks_size(self, which)];
        // SAFETY: there is room for as many as Envoy has just counted.
        let is_read = unsafe { http_get_body_chunks(self, which, chunks.as_mut_ptr()) };
        chunks.iter().for_each(|chunk| read(chunk.bytes()));
        let length = chunks.iter().map(|chunk| chunk.1).sum();
        chunks.is_empty() || (is_read && http_drain_body(self, which, length))
    }

    #[must_use]
    pub fn append_body(&mut self, which: Body, bytes: &[u8]) -> bool {
        bytes.is_empty() || http_append_body(self, which, Buffer::of(bytes))
    }

    /// Empty if the stream has none.
    pub fn attribute(&self, which: Attribute) -> &[u8] {
        let mut value = Buffer::NULL;
        if http_filter_get_attribute_string(self, which, &mut value) { value.bytes() } else { &[] }
    }

    /// Empty if no filter has set it.
    pub fn filter_state(&self, key: &str) -> &[u8] {
        let mut value = Buffer::NULL;
        if http_get_filter_state_bytes(self, Buffer::of(key), &mut value) { value.bytes() } else { &[] }
    }

    pub fn metadata_namespaces(&self) -> Vec<Buffer<'_>> {
        let mut names = vec![Buffer::NULL; http_get_metadata_namespaces_count(self, DYNAMIC)];
        // SAFETY: there is room for as many as Envoy has just counted.
        unsafe { http_get_metadata_namespaces(self, DYNAMIC, names.as_mut_ptr()) };
        names
    }

    pub fn metadata_keys(&self, namespace: Buffer) -> Vec<Buffer<'_>> {
        let mut keys = vec![Buffer::NULL; http_get_metadata_keys_count(self, DYNAMIC, namespace)];
        // SAFETY: there is room for as many as Envoy has just counted.
        unsafe { http_get_metadata_keys(self, DYNAMIC, namespace, keys.as_mut_ptr()) };
        keys
    }

    /// `None` unless it is a string, a number, a boolean or a list of those: Envoy has no call for the rest.
    pub fn metadata(&self, namespace: Buffer, key: Buffer) -> Option<Value> {
        let (mut text, mut number, mut truth, mut count) = (Buffer::NULL, 0.0, false, 0);
        if http_get_metadata_string(self, DYNAMIC, namespace, key, &mut text) {
            Some(String::from_utf8_lossy(text.bytes()).into())
        } else if http_get_metadata_number(self, DYNAMIC, namespace, key, &mut number) {
            Some(number.into())
        } else if http_get_metadata_bool(self, DYNAMIC, namespace, key, &mut truth) {
            Some(truth.into())
        } else if http_get_metadata_list_size(self, DYNAMIC, namespace, key, &mut count) {
            (0..count).map(|index| self.metadata_item(namespace, key, index)).collect()
        } else {
            None
        }
    }

    fn metadata_item(&self, namespace: Buffer, key: Buffer, index: usize) -> Option<Value> {
        let (mut text, mut number, mut truth) = (Buffer::NULL, 0.0, false);
        if http_get_metadata_list_string(self, DYNAMIC, namespace, key, index, &mut text) {
            Some(String::from_utf8_lossy(text.bytes()).into())
        } else if http_get_metadata_list_number(self, DYNAMIC, namespace, key, index, &mut number) {
            Some(number.into())
        } else {
            http_get_metadata_list_bool(self, DYNAMIC, namespace, key, index, &mut truth)
                .then(|| truth.into())
        }
    }

    pub fn set_metadata(&mut self, namespace: &str, key: &str, value: &str) {
        http_set_dynamic_metadata_string(self, Buffer::of(namespace), Buffer::of(key), Buffer::of(value));
    }

    pub fn clear_route_cache(&mut self) {
        http_clear_route_cache(self);
    }

    /// Calling it, from any thread, brings the filter an `Event::Scheduled`. Drop it before the filter.
    pub fn scheduler(&self) -> Box<dyn Fn() + Send> {
        let scheduler = Scheduler(http_filter_scheduler_new(self));
        Box::new(move || scheduler.commit())
    }

    /// Envoy may call other hooks, and even destroy the filter, before this returns.
    fn carry_out(&mut self, next: &Next) {
        match next {
            Next::Continue | Next::Stop | Next::StopAll => {}
            Next::Resume => http_filter_continue_decoding(self),
            Next::Respond(response) => {
                let lines = response.headers().chain(grpc::status_header(self, response.status()));
                let lines: Vec<_> = lines.map(|(name, value)| [name, value].map(Buffer::of)).collect();
                let (status, details) = (response.status().into(), format!("doorward_{}", response.code()));
                let (body, details) = (Buffer::of(response.body()), Buffer::of(&details));
                // SAFETY: the pointer and the count are one vector's.
                unsafe { http_send_response(self, status, lines.as_ptr(), lines.len(), body, details) };
            }
        }
    }
}

struct Scheduler(*mut c_void);

// SAFETY: Envoy makes a scheduler to be used from other threads.
unsafe impl Send for Scheduler {}

impl Scheduler {
    fn commit(&self) {
        // SAFETY: it is deleted only on drop.
        unsafe { http_filter_scheduler_commit(self.0, 0) };
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        // SAFETY: it is ours, and this is its last use.
        unsafe { http_filter_scheduler_delete(self.0) };
    }
}

/// Counted, because Envoy can destroy a filter while one of its hooks runs.
type FilterPointer = *const RefCell<Filter>;

/// # Safety
/// `filter` came from `on_http_filter_new`, and has not been destroyed.
unsafe fn dispatch(stream: &mut Stream, filter: FilterPointer, event: Event) -> u32 {
    // SAFETY: the count that Envoy holds is still there, and this adds one for the hook.
    let filter = unsafe {
        Rc::increment_strong_count(filter);
        Rc::from_raw(filter)
    };
    let handled = catch_unwind(AssertUnwindSafe(move || {
        let next = filter.try_borrow_mut().map_or(Next::Stop, |mut filter| filter.handle(stream, event));
        stream.carry_out(&next);
        next.status(event)
    }));
    handled.unwrap_or(Next::Stop.status(event))
}

// SAFETY of each `no_mangle`: only Envoy uses these names, with the types that abi.h gives them.
macro_rules! hooks {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[unsafe(export_name = concat!("envoy_dynamic_module_", stringify!($name)))]
        unsafe extern "C" fn $name($($argument: $kind),*) $(-> $result)? $body
    )*};
}

macro_rules! stream_hooks {
    ($($name:ident($($argument:ident: $kind:ty)?) => $event:expr;)*) => {
        hooks! {$(
            fn $name(stream: &mut Stream, filter: FilterPointer $(, $argument: $kind)?) -> u32 {
                // SAFETY: Envoy calls no hook of a filter that it has destroyed.
                unsafe { dispatch(stream, filter, $event) }
            }
        )*}
    };
}

stream_hooks! {
    on_http_filter_request_headers(is_last: bool) => Event::RequestHeaders { is_last };
    on_http_filter_request_body(is_last: bool) => Event::RequestBody { is_last };
    on_http_filter_request_trailers() => Event::RequestTrailers;
    on_http_filter_response_headers(is_last: bool) => Event::ResponseHeaders { is_last };
    on_http_filter_response_body(is_last: bool) => Event::ResponseBody { is_last };
    on_http_filter_response_trailers() => Event::ResponseTrailers;
}

hooks! {
    fn on_program_init() -> *const c_char {
        c"v0.2.0".as_ptr()
    }

    fn on_http_filter_config_new(_envoy: *mut c_void, _name: Buffer, settings: Buffer) -> *mut Arc<Config> {
        let made = catch_unwind(|| match is_validation_mode() {
            true => Config::validate(settings.bytes()),
            false => Config::start(settings.bytes(), get_concurrency() as usize),
        });
        let error = match made {
            Ok(Ok(config)) => return Box::into_raw(Box::new(Arc::new(config))),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "the module failed while it started".to_owned(),
        };
        log(LOG_ERROR, Buffer::of(&format!("doorward: {error}")));
        null_mut()
    }

    fn on_http_filter_config_destroy(config: *mut Arc<Config>) {
        if !config.is_null() {
            // SAFETY: it came from `on_http_filter_config_new`, and Envoy destroys it once.
            let config = unsafe { Box::from_raw(config) };
            let _ = catch_unwind(AssertUnwindSafe(|| drop(config)));
        }
    }

    fn on_http_filter_new(config: &Arc<Config>, _stream: *mut c_void) -> FilterPointer {
        Rc::into_raw(Rc::new(RefCell::new(Filter::new(config.clone()))))
    }

    fn on_http_filter_scheduled(stream: &mut Stream, filter: FilterPointer, _event: u64) {
        // SAFETY: Envoy drops the event if it has destroyed the filter.
        unsafe { dispatch(stream, filter, Event::Scheduled) };
    }

    fn on_http_filter_destroy(filter: FilterPointer) {
        // SAFETY: this takes back the count that `on_http_filter_new` gave to Envoy.
        let filter = unsafe { Rc::from_raw(filter) };
        let _ = catch_unwind(AssertUnwindSafe(|| drop(filter)));
    }

    // Envoy loads no module without these. In C, a function may leave its arguments unread.
    fn on_http_filter_stream_complete() {}
    fn on_http_filter_config_scheduled() {}
    fn on_http_filter_http_callout_done() {}
    fn on_http_filter_http_stream_headers() {}
    fn on_http_filter_http_stream_data() {}
    fn on_http_filter_http_stream_trailers() {}
    fn on_http_filter_http_stream_complete() {}
    fn on_http_filter_http_stream_reset() {}
    fn on_http_filter_downstream_above_write_buffer_high_watermark() {}
    fn on_http_filter_downstream_below_write_buffer_low_watermark() {}
}
