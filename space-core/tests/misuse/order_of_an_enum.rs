use space_core::{Entry, Highest};

#[derive(serde::Serialize, serde::Deserialize)]
enum Urgency {
    Low,
    High,
}

#[derive(Entry)]
struct Task {
    urgency: Urgency,
}

fn main() {
    let _ = Task::template().urgency(Highest);
}
