//! A queue and a source pad that pushes buffers at scheduled times.
//!
//! In clock mode, a pad task pushes them. In virtual time there is no task: the thread that
//! delivers a later timestamp first pushes all items due before it.

use std::ops::{Deref, DerefMut};
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use crate::signal::link::clock_time;

/// A queued item. Serialized events keep their order relative to buffers.
pub(crate) enum Item {
    Buffer(gst::Buffer),
    Event(gst::Event),
}

/// Decides when each item is pushed. All times are running times.
pub(crate) trait Schedule {
    fn is_virtual(&self) -> bool;

    /// Returns the earliest time at which [`Self::pop`] may return an item, or `None` if the queue
    /// is empty.
    fn next_due(&self) -> Option<Duration>;

    fn pop(&mut self, now: Duration) -> Option<Item>;

    /// Resets the schedule, and returns the queued items.
    fn flush(&mut self) -> Vec<Item>;
}

/// An element with one sink pad and a [`ClockedPad`], which implements activation and flushing.
pub(crate) trait ClockedElement: ElementImpl {
    type Schedule: Schedule;

    fn output(&self) -> &ClockedPad<Self::Schedule>;

    /// Called for each buffer, including each buffer of a list.
    fn handle_buffer(&self, buffer: gst::Buffer) -> Result<(), gst::FlowError>;

    /// Called for each serialized event except `FlushStop`.
    fn handle_serialized_event(&self, event: gst::Event) -> Result<(), gst::FlowError>;

    fn sink_query(&self, query: &mut gst::QueryRef) -> bool;

    fn src_event(&self, event: gst::Event) -> bool;

    /// Adds the element's latency to the upstream result in `query`.
    fn add_latency(&self, query: &mut gst::query::Latency);

    /// Runs one iteration of the pad task. An error pauses the task.
    fn send_next(&self) -> Result<(), gst::FlowError>;
}

pub(crate) struct ClockedPad<S> {
    pub pad: gst::Pad,
    shared: Mutex<Shared<S>>,
    changed: Condvar,
}

struct Shared<S> {
    schedule: S,
    flushing: bool,
    /// Whether an item has been popped from the schedule and its push has not returned.
    pushing: bool,
    /// The error from a downstream push, until it is returned upstream.
    flow_error: Option<gst::FlowError>,
    /// Pending clock waits.
    clock_ids: Vec<gst::SingleShotClockId>,
}

impl<S: Schedule> ClockedPad<S> {
    /// Creates the clocked source pad and the sink pad. The sink template must be first in
    /// `T::pad_templates()`.
    pub fn with_sinkpad<T: ClockedElement>(schedule: S) -> (Self, gst::Pad) {
        let [sinkpad, srcpad] = [0, 1].map(|index| {
            let template = &T::pad_templates()[index];
            gst::Pad::builder_from_template(template).flags(gst::PadFlags::PROXY_CAPS)
        });
        let sinkpad = sinkpad
            .chain_function(|_, parent, buffer| {
                let on_panic = || Err(gst::FlowError::Error);
                T::catch_panic_pad_function(parent, on_panic, |this| this.handle_buffer(buffer))
                    .map(|()| gst::FlowSuccess::Ok)
            })
            .event_function(|_, parent, event| {
                T::catch_panic_pad_function(parent, || false, |this| sink_event(this, event))
            })
            .query_function(|_, parent, query| {
                T::catch_panic_pad_function(parent, || false, |this| this.sink_query(query))
            });
        let srcpad = srcpad
            .event_function(|_, parent, event| {
                T::catch_panic_pad_function(parent, || false, |this| this.src_event(event))
            })
            .query_function(|pad, parent, query| {
                let is_handled = gst::Pad::query_default(pad, parent, query);
                if is_handled && let gst::QueryViewMut::Latency(query) = query.view_mut() {
                    T::catch_panic_pad_function(parent, || (), |this| this.add_latency(query));
                }
                is_handled
            })
            .activatemode_function(|_, parent, mode, active| {
                let on_panic = || Err(glib::bool_error!("activation panicked"));
                T::catch_panic_pad_function(parent, on_panic, |this| activate(this, mode, active))
                    .map_err(gst::LoggableError::from)
            });
        let this = Self {
            pad: srcpad.build(),
            shared: Mutex::new(Shared {
                schedule,
                flushing: true,
                pushing: false,
                flow_error: None,
                clock_ids: Vec::new(),
            }),
            changed: Condvar::new(),
        };
        (this, sinkpad.build())
    }

    pub fn lock(&self) -> ScheduleGuard<'_, S> {
        ScheduleGuard {
            owner: self,
            shared: self.shared.lock().unwrap(),
        }
    }

    pub fn lock_unless_flushing(&self) -> RelockResult<'_, S> {
        self.lock().unless_flushing()
    }

    fn interrupt(&self) {
        let mut guard = self.lock();
        guard.shared.flushing = true;
        guard.wake_all();
    }
}

fn activate<T: ClockedElement>(
    element: &T,
    mode: gst::PadMode,
    active: bool,
) -> Result<(), glib::BoolError> {
    match (mode, active) {
        (gst::PadMode::Push, true) => start_streaming(element),
        (gst::PadMode::Push, false) => {
            element.output().interrupt();
            element.output().pad.stop_task()
        }
        _ => Err(glib::bool_error!("only push mode is supported")),
    }
}

fn start_streaming<T: ClockedElement>(element: &T) -> Result<(), glib::BoolError> {
    let mut guard = element.output().lock();
    (guard.shared.flushing, guard.shared.flow_error) = (false, None);
    if guard.is_virtual() {
        return Ok(());
    }
    drop(guard);
    // A resumed task keeps its first closure and leaks this one, so it must hold only weak
    // references.
    let pad = &element.output().pad;
    let (element, weak_pad) = (element.ref_counted().downgrade(), pad.downgrade());
    pad.start_task(move || {
        let should_continue =
            (element.upgrade()).is_some_and(|element| element.send_next().is_ok());
        if !should_continue && let Some(pad) = weak_pad.upgrade() {
            // Fails only if the task is being stopped.
            let _ = pad.pause_task();
        }
    })
}

fn sink_event<T: ClockedElement>(element: &T, event: gst::Event) -> bool {
    let output = element.output();
    match event.type_() {
        gst::EventType::FlushStart => {
            output.interrupt();
            let forwarded = output.pad.push_event(event);
            // Blocks until the task pauses. The flush has unblocked any push in progress.
            let _ = output.pad.pause_task();
            forwarded
        }
        gst::EventType::FlushStop => {
            let queued_items = output.lock().flush();
            let forwarded = output.pad.push_event(event);
            for item in queued_items {
                if let Item::Event(event) = item
                    && event.is_sticky()
                    && !matches!(event.type_(), gst::EventType::Segment | gst::EventType::Eos)
                {
                    // Fails only on a pad that is being deactivated.
                    let _ = output.pad.store_sticky_event(&event);
                }
            }
            output.pad.is_active() && start_streaming(element).is_ok() && forwarded
        }
        _ if event.is_serialized() => element.handle_serialized_event(event).is_ok(),
        _ => output.pad.push_event(event),
    }
}

/// A mutex guard that dereferences to the schedule.
pub(crate) struct ScheduleGuard<'a, S> {
    owner: &'a ClockedPad<S>,
    shared: MutexGuard<'a, Shared<S>>,
}

/// `Err(Flushing)` if the pad started flushing while the lock was released.
pub(crate) type RelockResult<'a, S> = Result<ScheduleGuard<'a, S>, gst::FlowError>;

impl<'a, S: Schedule> ScheduleGuard<'a, S> {
    pub fn is_flushing(&self) -> bool {
        self.shared.flushing
    }

    pub fn is_pushing(&self) -> bool {
        self.shared.pushing
    }

    /// Returns and clears the error from the last failed downstream push.
    pub fn take_flow_error(&mut self) -> Result<(), gst::FlowError> {
        self.shared.flow_error.take().map_or(Ok(()), Err)
    }

    /// Wakes all condition variable waits. Clock waits continue.
    pub fn notify(&self) {
        self.owner.changed.notify_all();
    }

    /// Wakes all condition variable waits and clock waits.
    pub fn wake_all(&mut self) {
        (self.shared.clock_ids.drain(..)).for_each(|clock_id| clock_id.unschedule());
        self.notify();
    }

    pub fn unlocked(self, action: impl FnOnce()) -> RelockResult<'a, S> {
        let owner = self.owner;
        drop(self);
        action();
        owner.lock_unless_flushing()
    }

    /// Releases the lock until the next notification.
    pub fn wait(mut self) -> RelockResult<'a, S> {
        self.shared = self.owner.changed.wait(self.shared).unwrap();
        self.unless_flushing()
    }

    /// Releases the lock until the next notification, for at most `timeout`.
    pub fn wait_for(mut self, timeout: Duration) -> RelockResult<'a, S> {
        let result = self.owner.changed.wait_timeout(self.shared, timeout);
        self.shared = result.unwrap().0;
        self.unless_flushing()
    }

    /// Waits until running time `time`, or until woken. The caller must read the clock again.
    pub fn wait_until(mut self, clock: &RunningClock, time: Duration) -> RelockResult<'a, S> {
        let time = clock.base_time.saturating_add(clock_time(time));
        let (clock_id, owner) = (clock.clock.new_single_shot_id(time), self.owner);
        self.shared.clock_ids.push(clock_id.clone());
        drop(self);
        let _ = clock_id.wait();
        let mut guard = owner.lock();
        (guard.shared.clock_ids).retain(|other| other.as_ptr() != clock_id.as_ptr());
        guard.unless_flushing()
    }

    /// In virtual time, pushes all items that are due at or before `time`.
    pub fn send_until(mut self, time: Duration) -> RelockResult<'a, S> {
        while let Some(due) = self.next_due().filter(|&due| due <= time) {
            if let Some(item) = self.pop(due) {
                self = self.push(item)?;
            }
        }
        Ok(self)
    }

    pub fn push(mut self, item: Item) -> RelockResult<'a, S> {
        self.shared.pushing = true;
        let (owner, pending_error) = (self.owner, self.shared.flow_error);
        drop(self);
        let flow_error = match item {
            Item::Buffer(buffer) => owner.pad.push(buffer).err(),
            Item::Event(event) => {
                // After EOS, upstream pushes no more buffers, so it cannot receive and report the
                // error.
                if event.type_() == gst::EventType::Eos
                    && let Some(error) = pending_error
                    && !matches!(error, gst::FlowError::Eos | gst::FlowError::Flushing)
                    && let Some(element) = owner.pad.parent_element()
                {
                    gst::element_error!(
                        element,
                        gst::StreamError::Failed,
                        ("Pushing the last packets before EOS failed ({error}). Check the downstream link.")
                    );
                }
                owner.pad.push_event(event);
                None
            }
        };
        let mut guard = owner.lock();
        guard.shared.pushing = false;
        guard.shared.flow_error = guard.shared.flow_error.or(flow_error);
        guard.notify();
        guard.unless_flushing()
    }

    fn unless_flushing(self) -> RelockResult<'a, S> {
        match self.shared.flushing {
            true => Err(gst::FlowError::Flushing),
            false => Ok(self),
        }
    }
}

impl<S> Deref for ScheduleGuard<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.shared.schedule
    }
}

impl<S> DerefMut for ScheduleGuard<'_, S> {
    fn deref_mut(&mut self) -> &mut S {
        &mut self.shared.schedule
    }
}

/// A playing element's clock, read in running time.
pub(crate) struct RunningClock {
    clock: gst::Clock,
    base_time: gst::ClockTime,
}

impl RunningClock {
    pub fn from_element(element: &impl IsA<gst::Element>) -> Option<Self> {
        let (clock, base_time) = element.clock().zip(element.base_time())?;
        Some(Self { clock, base_time })
    }

    pub fn now(&self) -> Duration {
        self.clock.time().saturating_sub(self.base_time).into()
    }
}
